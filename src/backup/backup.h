/* A backup: follows whichever proposer holds its promise, and otherwise only answers. */
#pragma once

#include "config/config.h"

struct backup;

/* Listens on config->listen. `config` and `keys` must outlive the backup. */
int backup_start(struct backup **backup, const struct config *config, const struct keyring *keys);

/* R10: takes the primary's last writes or, if no member hears from the primary, seals the volume.
 * Frees the backup. Fails if the last live state may have been left unsealed. */
int backup_stop(struct backup *backup, const struct patience *interruption);
