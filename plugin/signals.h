/* The signals that stop nbdkit. It does not tell a plugin of them, so they are noted on the way. */
#pragma once

#include <stdbool.h>

/* Call it once nbdkit has set its own handlers, and before it has a client. */
void signals_watch(void);

/* Whether nbdkit has been told to stop. Safe to call from any thread. */
bool signals_stopping(void);
