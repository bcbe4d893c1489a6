#include "protocol/member.h"

bool promise_is_to(const struct promise *promise, uint64_t ballot, const struct identity *proposer)
{
    return promise->ballot == ballot && identity_equal(&promise->proposer, proposer);
}

bool member_promise(struct promise *promise, uint64_t ballot, const struct identity *proposer)
{
    /* After a restart the ballot comes from the disk, which does not say whose it was. */
    bool unclaimed = bytes_all(promise->proposer.bytes, IDENTITY_BYTES, 0);
    if (ballot > promise->ballot || (ballot == promise->ballot && unclaimed))
        *promise = (struct promise){ballot, *proposer};
    return promise_is_to(promise, ballot, proposer);
}

bool member_may_append(const struct promise *promise, const struct state *state, uint64_t ballot,
                       uint64_t first_index)
{
    return ballot == promise->ballot && !state->partial && state->position.ballot == ballot &&
           first_index == state->position.index + 1;
}

bool member_holds_offer(const struct state *state, const struct offer *offer, uint64_t ballot)
{
    const struct state *origin = &offer->origin;
    if (offer->rough || !origin->settled)
        return false;
    if (state_has_root(state, origin->root))
        return true;
    /* R12: a position proves nothing against a root. Only where the origin has lost entries do the
     * roots differ by right, and going by position then keeps the sound side sound. */
    return origin->damaged && state->position.index == origin->position.index &&
           (state_follows(state, offer->lineage, ballot) ||
            (origin->live && state_follows(state, origin->lineage, origin->position.ballot)));
}
