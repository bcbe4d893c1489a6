/* A place in a volume's history: the ballot, then the index of the last write. */
#pragma once

#include "base/units.h"

struct position {
    uint64_t ballot;
    uint64_t index;
};

static inline bool position_before(struct position a, struct position b)
{
    return a.ballot != b.ballot ? a.ballot < b.ballot : a.index < b.index;
}

static inline bool position_equal(struct position a, struct position b)
{
    return a.ballot == b.ballot && a.index == b.index;
}
