/* R5: what a backup may accept, and from whom. */
#pragma once

#include "protocol/state.h"

struct promise {
    uint64_t ballot;
    struct identity proposer;
};

/* A state that a proposer asks a backup to take on, under the proposer's ballot. */
struct offer {
    uint64_t lineage;
    uint64_t volume_blocks;
    /* The state as the node that first held it described it. */
    struct state origin;
    /* The proposer is still writing, so this copy only brings the backup closer. */
    bool rough;
    /* Refuse the state at its first damaged page or block: a sound one may yet be found. */
    bool strict;
    /* R16: the proposer may go on writing, and then sends its log between its answers. The origin
     * says where that log begins, and need not have a root. */
    bool fed;
};

/* Makes the promise, unless a higher one stands. A proposer may ask again for its own. */
bool member_promise(struct promise *promise, uint64_t ballot, const struct identity *proposer);

bool promise_is_to(const struct promise *promise, uint64_t ballot, const struct identity *proposer);

/* Whether writes of `ballot` from `first_index` continue the state without a gap. */
bool member_may_append(const struct promise *promise, const struct state *state, uint64_t ballot,
                       uint64_t first_index);

/* Whether the backup holds the offered state already, and need only take the new ballot. */
bool member_holds_offer(const struct state *state, const struct offer *offer, uint64_t ballot);
