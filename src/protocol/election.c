#include "protocol/election.h"

/* What to make of a member whose state is damaged. */
enum damage_policy {
    /* Its promise counts, and another member must have got as far. */
    DAMAGE_IS_A_FLOOR,
    /* It counts as crashed. */
    DAMAGE_IS_A_CRASH,
    DAMAGE_IS_ACCEPTED,
};

static bool is_damaged(const struct vote *vote)
{
    return vote->spoiled || vote->state.damaged;
}

/* R1: a restarted process has a new identity, and so is no member. */
static bool counts_as_member(const struct record *record, const struct vote *votes, size_t which)
{
    for (size_t i = 0; i < which; i++)
        if (identity_equal(&votes[i].identity, &votes[which].identity))
            return false;
    return configuration_find(&record->active, &votes[which].identity) >= 0 &&
           votes[which].state.lineage == record->lineage;
}

uint32_t election_promises(const struct record *record, const struct vote *votes, size_t count)
{
    uint32_t promises = 0;
    for (size_t i = 0; i < count; i++)
        promises += counts_as_member(record, votes, i);
    return promises;
}

/* A flush reached f+1 of the N members, so any N-f of them include one that has it. */
uint32_t election_promises_needed(const struct record *record)
{
    uint32_t members = record->active.backup_count + 1;
    return members > record->faults ? members - record->faults : 1;
}

static int higher(const struct vote *votes, int best, size_t other)
{
    return best == NO_SOURCE ||
                   position_before(votes[best].state.position, votes[other].state.position)
               ? (int)other
               : best;
}

static int choose_sealed(const struct record *record, const struct vote *votes, size_t count,
                         bool accept_damage)
{
    for (size_t i = 0; i < count; i++)
        if (state_has_root(&votes[i].state, record->sealed_root) &&
            (accept_damage || !votes[i].spoiled))
            return (int)i;
    return NO_SOURCE;
}

static int choose_promised(const struct record *record, const struct vote *votes, size_t count,
                           enum damage_policy policy)
{
    uint32_t promises = 0;
    struct position floor = {0};
    int best = NO_SOURCE;
    for (size_t i = 0; i < count; i++) {
        bool damaged = is_damaged(&votes[i]) && policy != DAMAGE_IS_ACCEPTED;
        if (!counts_as_member(record, votes, i) || (damaged && policy == DAMAGE_IS_A_CRASH))
            continue;
        promises++;
        if (!votes[i].state.partial && !damaged)
            best = higher(votes, best, i);
        else if (position_before(floor, votes[i].state.position))
            floor = votes[i].state.position;
    }
    if (best == NO_SOURCE || promises < election_promises_needed(record) ||
        position_before(votes[best].state.position, floor))
        return NO_SOURCE;
    return best;
}

static int choose_anchored(const struct record *record, const struct vote *votes, size_t count,
                           bool accept_damage)
{
    int best = NO_SOURCE;
    for (size_t i = 0; record->durability == DURABILITY_ANCHORED && i < count; i++) {
        const struct state *state = &votes[i].state;
        if (!state->partial && state->lineage == record->lineage &&
            !position_before(state->position, record->anchor) &&
            (accept_damage || !is_damaged(&votes[i])))
            best = higher(votes, best, i);
    }
    return best;
}

int election_choose(const struct record *record, const struct vote *votes, size_t count,
                    bool all_heard)
{
    if (record->sealed) {
        int source = choose_sealed(record, votes, count, false);
        return source == NO_SOURCE && all_heard ? choose_sealed(record, votes, count, true)
                                                : source;
    }
    int source = choose_promised(record, votes, count, DAMAGE_IS_A_FLOOR);
    if (source == NO_SOURCE)
        source = choose_promised(record, votes, count, DAMAGE_IS_A_CRASH);
    if (source == NO_SOURCE)
        source = choose_anchored(record, votes, count, false);
    all_heard |= election_promises(record, votes, count) == record->active.backup_count;
    if (source == NO_SOURCE && all_heard)
        source = choose_promised(record, votes, count, DAMAGE_IS_ACCEPTED);
    if (source == NO_SOURCE && all_heard)
        source = choose_anchored(record, votes, count, true);
    return source;
}
