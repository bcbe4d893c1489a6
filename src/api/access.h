/* Whether this process may use the files that a primary opens after it has been started. */
#pragma once

#include "config/config.h"

/* Fails only if permission is denied. Other faults are for whoever opens the file to report. */
int access_check(const struct config *config, bool disk_is_open);
