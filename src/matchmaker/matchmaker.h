/* One linearizable compare-and-swap register for each volume. Back ends only store bytes. */
#pragma once

#include <limits.h>

#include "base/patience.h"

#define MATCHMAKER_URLS_MAX 8u
#define MATCHMAKER_URL_BYTES (PATH_MAX + 8)
#define MATCHMAKER_PIN_BYTES ((size_t)32)
#define REGISTER_BYTES_MAX ((size_t)4096)

struct matchmaker_settings {
    uint32_t url_count;
    char urls[MATCHMAKER_URLS_MAX][MATCHMAKER_URL_BYTES];
};

/* Version 0, with no bytes, is a register that has never been written. */
struct register_value {
    uint64_t version;
    size_t length;
    uint8_t bytes[REGISTER_BYTES_MAX];
};

/* A back end's own struct starts with this one. One thread uses it at a time. */
struct matchmaker {
    /* For messages. */
    const char *name;
    /* Identifies the service, so that a record copied to another does not verify. */
    uint8_t pin[MATCHMAKER_PIN_BYTES];

    /* Fails with -EBADMSG if the register is there but cannot be understood. */
    int (*read)(struct matchmaker *matchmaker, struct register_value *value,
                struct patience *patience);

    /* Stores `value` if the register's version is the one before its own, and fails with -ESTALE
     * if it is not. After any other failure the swap may have happened, or may happen yet. */
    int (*swap)(struct matchmaker *matchmaker, const struct register_value *value,
                struct patience *patience);

    void (*close)(struct matchmaker *matchmaker);
};

/* Checks a URL's spelling, and makes a file's path absolute from `directory`. */
int matchmaker_resolve_url(char resolved[MATCHMAKER_URL_BYTES], const char *directory,
                           const char *url);

/* Contacts nothing. `volume` names the register, on back ends that hold many. */
int matchmaker_open(struct matchmaker **matchmaker, const struct matchmaker_settings *settings,
                    const char *volume);
