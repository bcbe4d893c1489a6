/* How a process comes by the volume key: from a file or, if the config names none, by attestation.
 */
#pragma once

#include "attest/release.h"
#include "config/config.h"

struct credentials {
    struct config config;
    struct keyring keys;
    /* Set if the key came by attestation. */
    struct grant *grant;
    struct thread *donor;
    atomic_bool stopping;
};

/* Also forbids core dumps, before there is a key to dump. */
struct credentials *credentials_new(const struct config *settings);
void credentials_free(struct credentials *credentials);

bool credentials_are_keyless(const struct credentials *credentials);

/* Loads the key file, or waits at config->listen to be handed the key. That wait has no end unless
 * `wait` is set or `patience` is cancelled. */
int credentials_get_key(struct credentials *credentials, const struct patience *patience);

/* For a node. If it is attested, it hands its grant from now on to any node in the config that
 * waits and passes the owner's policy. If not, it says so. */
int credentials_share(struct credentials *credentials);

/* The owner's grant, from the files that the config names. Wipe it afterwards. */
int grant_load(struct grant *grant, const struct config *config);
