/* Keeps the key and plaintext in this process's memory, and nowhere else. */
#pragma once

#include <stdbool.h>

/* Call it before a key is loaded, and again after a change of user, which undoes it. */
void protect_from_core_dumps(void);

/* Locks memory against swapping, for this process but not its children. A process that serves a
 * block device also tells the kernel so, or write-back could wait on itself. Logs one warning for
 * all that is not permitted. */
void protect_memory(bool serves_block_device);
