/* R9, R12 and R15: a live primary's roll of members. It says whom to go on without, whose root to
 * compare, and what to write in the record. No step holds up a write. */
#pragma once

#include "protocol/quorum.h"

/* How long a backup that is not needed may keep writers waiting for room in the log. */
#define HELD_WRITERS_MS 1000

/* The primary's root at one write, for the backups to match. */
struct probe {
    /* Changes with each new probe. */
    uint64_t number;
    uint64_t index;
    bool known;
    bool damaged;
    uint8_t root[HASH_BYTES];
};

struct roll {
    /* Each scrub starts a round, in which every backup's root must match the primary's once. */
    uint64_t round;
    /* Under `anchored` the record needs no backup's word. */
    bool anchored;
    /* Another process has registered a ballot, so the members can no longer change. */
    bool outbid;
    uint64_t ticked_ms;
    /* While the quorum is amending. */
    struct configuration proposal;
};

enum roll_event_kind {
    /* Time has passed. These come whether or not the clerk, who talks to the matchmaker, is busy.
     */
    ROLL_TICK,
    /* The clerk is free. Its last action, if it had one, failed or has no result to report. */
    ROLL_IDLE,
    ROLL_AMENDED,
    /* The record still names this primary, but its ballot is not the highest. */
    ROLL_OUTBID,
    ROLL_DEPARTURE_RECORDED,
};

struct roll_event {
    enum roll_event_kind kind;
    uint64_t now_ms;
    /* For ROLL_TICK. */
    uint64_t log_slots;
    bool writers_wait;
    /* For the clerk's events. */
    const struct probe *probe;
    /* For ROLL_DEPARTURE_RECORDED. */
    struct identity backup;
};

enum roll_action_kind {
    ROLL_REST,
    /* In answer to a tick. The seat is now cut, and its connection must end. */
    ROLL_CUT_SILENT,
    ROLL_CUT_SLOW,
    /* The same, but the connection stays, so that the backup can be released. */
    ROLL_CUT_CEASED,
    /* The seat's root differs, so its stream must end and it must be copied to. */
    ROLL_MEND,
    ROLL_PROBE,
    ROLL_AMEND,
    ROLL_RECORD_DEPARTURE,
    ROLL_STEP_DOWN,
};

struct roll_action {
    enum roll_action_kind kind;
    struct seat *seat;
};

struct roll_action roll_step(struct roll *roll, struct quorum *quorum,
                             const struct roll_event *event);

/* Whether the backup's root has yet to be compared in this round. */
static inline bool roll_doubts(const struct roll *roll, const struct seat *seat)
{
    return seat->verified_round < roll->round;
}

/* R14: whether the record can do without a backup that has ceased. `seat` may be NULL. */
bool roll_may_release(const struct roll *roll, const struct seat *seat);
