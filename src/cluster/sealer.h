/* R10 without a primary: takes the state from the surviving backups, and seals it. */
#pragma once

#include "config/config.h"

struct seal_request {
    const struct config *config;
    const struct keyring *keys;
    /* For a backup that is stopping: its identity. It has nothing to seal unless it is a member,
     * and it reaches itself at config->listen. */
    const struct identity *member;
};

/* Returns 1 if it sealed and 0 if there was nothing to seal, and gives the record. Fails with
 * -EBUSY if a backup still hears from a primary. */
int seal_survivors(const struct seal_request *request, struct record *record);
