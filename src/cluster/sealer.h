/* R10 without a primary: takes the state from the surviving backups, and seals it. */
#pragma once

#include "base/patience.h"
#include "config/config.h"

struct seal_request {
    const struct config *config;
    const struct keyring *keys;
    /* For a backup that is stopping: its identity. It reaches itself at config->listen, and does
     * not wait for a primary to fall silent. */
    const struct identity *member;

    /* Optional. Whatever cancels it cancels every wait. */
    const struct patience *caller;
};

/* Returns 1 if it sealed and 0 if there was nothing to seal, and gives the record. Fails with
 * -EBUSY or -EALREADY if a primary is still heard. */
int seal_survivors(const struct seal_request *request, struct record *record);

/* How long after a crash the backups may still say that they hear from the primary. */
#define PRIMARY_FADES_MS 5000
