/* Who a node is, and what it says of the state that it holds. */
#pragma once

#include <string.h>

#include "base/codec.h"
#include "crypto/digest.h"

#define FAULTS_MAX 4u
#define BACKUPS_MAX 8u
#define IDENTITY_BYTES ((size_t)16)
#define ADDRESS_BYTES ((size_t)272)

/* R1: random at each start of a process, and never stored on its disk. */
struct identity {
    uint8_t bytes[IDENTITY_BYTES];
};

struct state {
    /* Changes at each salvage. Positions of different lineages say nothing of each other. */
    uint64_t lineage;
    /* If `partial`, this is the floor: the position before the node began to be overwritten. */
    struct position position;
    uint8_t root[HASH_BYTES];
    /* The state is checkpointed, and `root` is its root. */
    bool settled;
    bool partial;
    /* This process was given the state by a primary, and did not just read it from its disk. Live
     * states at one position are the same; a state left by a crash may hold a few later blocks. */
    bool live;
    /* Some entries may be lost. */
    bool damaged;
};

static inline bool identity_equal(const struct identity *a, const struct identity *b)
{
    return memcmp(a->bytes, b->bytes, IDENTITY_BYTES) == 0;
}

static inline bool state_has_root(const struct state *state, const uint8_t root[HASH_BYTES])
{
    return state->settled && !state->partial && memcmp(state->root, root, HASH_BYTES) == 0;
}

/* Whether the state is a whole prefix of the writes of `ballot`. */
static inline bool state_follows(const struct state *state, uint64_t lineage, uint64_t ballot)
{
    return state->live && !state->partial && state->lineage == lineage &&
           state->position.ballot == ballot;
}

/* Whether the state is all the writes up to a position, at or past `floor`. */
static inline bool state_reaches(const struct state *state, uint64_t lineage, struct position floor)
{
    return !state->partial && state->lineage == lineage && !position_before(state->position, floor);
}
