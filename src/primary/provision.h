/* Space on the primary's disk, taken before the writes that will need it. */
#pragma once

#include "primary/primary.h"

/* Allocates all that a write to these blocks touches: the journal, their data and the tree pages
 * over them. Changes no content, and fails as disk_provision() does. Safe to call from any thread.
 */
int primary_provision(struct primary *primary, uint64_t first_block, uint64_t count);
