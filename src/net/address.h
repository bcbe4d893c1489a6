/* Addresses: HOST:PORT, [IPV6]:PORT, or @NAME for a socket in this machine's abstract namespace. */
#pragma once

#include <sys/socket.h>

#include "base/units.h"

#define ENDPOINTS_MAX 4

struct endpoint {
    struct sockaddr_storage address;
    socklen_t length;
};

/* Checks only the spelling. Fails with -EINVAL. */
int address_check(const char *address);

/* Returns how many endpoints the address has, at least 1. */
int address_resolve(const char *address, struct endpoint endpoints[ENDPOINTS_MAX]);
