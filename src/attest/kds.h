/* AMD's key distribution service. Only the `attest fetch` command talks to it. */
#pragma once

#include "attest/evidence.h"

#define KDS_DEFAULT_URL "https://kdsintf.amd.com"

/* Puts in `directory` the certificates that it lacks for this evidence, and a fresh CRL. Appends
 * the files' paths to `written`. What it fetches is trusted no more than what a host supplies. */
int kds_fetch(const char *url, struct evidence *evidence, enum product product,
              const char *directory, json_t *written);
