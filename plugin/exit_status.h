/* nbdkit's exit status, which it gives a plugin no way to set. Under --run the process that exits
 * last is the server's parent, which ignores how the server ended. */
#pragma once

#include <stdbool.h>

/* Call it before nbdkit forks. Returns false, with errno set, on failure. */
bool exit_status_watch(void);

/* While this is set, an exit with 0 becomes one with 1, in this process and in a parent that has
 * waited for it. */
void exit_status_set_failed(bool failed);
