/* Which blocks this process has provisioned, in a fixed amount of memory. In a volume of more than
 * 4 GiB their neighbours count too, which is safe: any range may be reported as allocated. */
#pragma once

#include "base/units.h"

struct provisioned;

/* Release it with free(). The other functions are safe to call from any thread. */
struct provisioned *provisioned_new(uint64_t volume_blocks);

void provisioned_add(struct provisioned *map, uint64_t first_block, uint64_t count);

/* Returns how many blocks from `first_block`, from 1 to `most`, are all provisioned or all not. */
uint64_t provisioned_run(const struct provisioned *map, uint64_t first_block, uint64_t most,
                         bool *provisioned);
