#include "protocol/election.h"

static bool is_sound(const struct vote *vote)
{
    return !vote->spoiled && !vote->state.damaged;
}

/* R1: a restarted process has a new identity, and so is no member. */
static bool is_member(const struct record *record, const struct vote *vote)
{
    return configuration_find(&record->active, &vote->identity) >= 0 &&
           vote->state.lineage == record->lineage;
}

/* Gives a position that the member's acknowledgements never passed, if it has promised or left. */
static bool find_promise(const struct record *record, const struct identity *member,
                         const struct vote *votes, size_t count, struct position *position)
{
    const struct departure *departure = record_departure(record, member);
    if (departure) {
        /* It may have left before this configuration began, and what came before counts too. */
        struct position beginning = {record->active.ballot, 0};
        *position =
            position_before(departure->position, beginning) ? beginning : departure->position;
        return true;
    }
    for (size_t i = 0; i < count; i++) {
        if (identity_equal(&votes[i].identity, member) && is_member(record, &votes[i])) {
            *position = votes[i].state.position;
            return true;
        }
    }
    return false;
}

/* Lists the members' promised positions from the lowest, and returns how many there are. */
static uint32_t list_promises(const struct record *record, const struct vote *votes, size_t count,
                              struct position sorted[BACKUPS_MAX])
{
    uint32_t found = 0;
    for (uint32_t i = 0; i < record->active.backup_count; i++) {
        struct position position;
        if (!find_promise(record, &record->active.backups[i].identity, votes, count, &position))
            continue;
        uint32_t place = found++;
        for (; place > 0 && position_before(position, sorted[place - 1]); place--)
            sorted[place] = sorted[place - 1];
        sorted[place] = position;
    }
    return found;
}

uint32_t election_promises(const struct record *record, const struct vote *votes, size_t count)
{
    struct position sorted[BACKUPS_MAX];
    return list_promises(record, votes, count, sorted);
}

/* A flush reached f+1 of the N members, so any N-f of them include one that has it. */
uint32_t election_promises_needed(const struct record *record)
{
    uint32_t members = record->active.backup_count + 1;
    return members > record->faults ? members - record->faults : 1;
}

static bool promised_floor(const struct record *record, const struct vote *votes, size_t count,
                           struct position *floor)
{
    struct position sorted[BACKUPS_MAX];
    uint32_t needed = election_promises_needed(record);
    if (list_promises(record, votes, count, sorted) < needed)
        return false;
    *floor = sorted[needed - 1];
    return true;
}

bool election_departures_suffice(const struct record *record, struct position *floor)
{
    return promised_floor(record, NULL, 0, floor);
}

bool election_floor(const struct record *record, const struct vote *votes, size_t count,
                    struct position *floor)
{
    bool proved = record->sealed ? record->has_fallback : record->durability == DURABILITY_ANCHORED;
    struct position lowest = record->sealed ? record->fallback : record->anchor;
    struct position promised;
    if ((!record->sealed || record->yielding) && promised_floor(record, votes, count, &promised) &&
        (!proved || position_before(promised, lowest))) {
        lowest = promised;
        proved = true;
    }
    *floor = lowest;
    return proved;
}

static int choose_sealed(const struct record *record, const struct vote *votes, size_t count,
                         bool accept_damage)
{
    for (size_t i = 0; record->sealed && i < count; i++)
        if (state_has_root(&votes[i].state, record->sealed_root) &&
            (accept_damage || is_sound(&votes[i])))
            return (int)i;
    return NO_SOURCE;
}

/* A member's state was in use a moment ago, so it comes before any that only lay on a disk. */
static bool is_better(const struct record *record, const struct vote *vote, const struct vote *best)
{
    if (is_member(record, vote) != is_member(record, best))
        return is_member(record, vote);
    return position_before(best->state.position, vote->state.position);
}

static int choose_past_floor(const struct record *record, const struct vote *votes, size_t count,
                             bool accept_damage)
{
    struct position floor;
    int best = NO_SOURCE;
    if (!election_floor(record, votes, count, &floor))
        return NO_SOURCE;
    for (size_t i = 0; i < count; i++)
        if (state_reaches(&votes[i].state, record->lineage, floor) &&
            (accept_damage || is_sound(&votes[i])) &&
            (best == NO_SOURCE || is_better(record, &votes[i], &votes[best])))
            best = (int)i;
    return best;
}

static int choose(const struct record *record, const struct vote *votes, size_t count,
                  bool accept_damage)
{
    int source = choose_sealed(record, votes, count, accept_damage);
    return source == NO_SOURCE ? choose_past_floor(record, votes, count, accept_damage) : source;
}

static bool any_departed(const struct record *record)
{
    return election_promises(record, NULL, 0) > 0;
}

/* R13: a sound state that lacks unflushed writes comes before a damaged one that has them. */
int election_choose(const struct record *record, const struct vote *votes, size_t count,
                    bool all_heard)
{
    int source = choose(record, votes, count, false);
    all_heard |= !record->sealed &&
                 election_promises(record, votes, count) == record->active.backup_count &&
                 !any_departed(record);
    return source == NO_SOURCE && all_heard ? choose(record, votes, count, true) : source;
}
