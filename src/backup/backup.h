/* A backup: follows whichever proposer holds its promise, and otherwise only answers. */
#pragma once

#include "base/patience.h"
#include "config/config.h"

struct backup;

/* Listens on config->listen. `config` and `keys` must outlive the backup. */
int backup_start(struct backup **backup, const struct config *config, const struct keyring *keys);

/* R14: stays until the volume can start again without this process, for config->stop_wait_ms at
 * most, or until `interruption` is cancelled. Fails if it had to give up, and frees the backup
 * either way. */
int backup_stop(struct backup *backup, const struct patience *interruption);
