/* R12: tells one disk that two nodes have open from two disks, of which one is a clone. */
#pragma once

#include "cluster/peer.h"

/* A node: this one if `replica` is set, and otherwise the one at the far end of `peer`. */
struct disk_holder {
    const char *name;
    const uint8_t *disk_id;
    struct replica *replica;
    struct peer *peer;
};

/* Whether the two have one disk or clones of one. A node of the first release does not say. */
bool sharing_is_possible(const uint8_t *disk_id, const uint8_t *other_disk_id);

/* Writes a mark through `first`, and fails with -EBUSY if `second` then reads it. */
int sharing_check(const struct disk_holder *first, const struct disk_holder *second);
