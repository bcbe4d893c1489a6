/* R4 and R6: which node's state a recovery may take. */
#pragma once

#include "protocol/record.h"

#define NO_SOURCE (-1)

/* The answer of a node that has promised the recovery's ballot, or of the recovering node itself.
 * Two votes may have one identity, if two addresses lead to one process. */
struct vote {
    struct identity identity;
    struct state state;
    /* A copy from this node met damage. */
    bool spoiled;
};

/* Returns the vote to take the state from, preferring earlier ones among equals, or NO_SOURCE. A
 * damaged state is taken only if `all_heard`: no node that might hold a sound one is silent. */
int election_choose(const struct record *record, const struct vote *votes, size_t count,
                    bool all_heard);

/* Gives the lowest position that is proved to include every completed flush, if anything proves
 * one: a seal's fallback, the anchor, or N-f members' promises and departures. */
bool election_floor(const struct record *record, const struct vote *votes, size_t count,
                    struct position *floor);

/* As election_floor(), from the departures alone. */
bool election_departures_suffice(const struct record *record, struct position *floor);

/* How many members of the active configuration voted or departed, and how many must. */
uint32_t election_promises(const struct record *record, const struct vote *votes, size_t count);
uint32_t election_promises_needed(const struct record *record);
