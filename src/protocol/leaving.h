/* R10, R14 and R15: the order of steps by which a backup leaves.
 *
 * It takes the primary's last writes, ceases, checkpoints, and stays until the record can do
 * without it. None of that takes a ballot, so a wrong guess about the primary deposes nobody. */
#pragma once

#include "protocol/message.h"

enum leave_step {
    LEAVE_WAIT,
    /* Never again take a write or acknowledge a flush. */
    LEAVE_CEASE,
    /* Try once to checkpoint, and then let the primary know that the state is final. */
    LEAVE_SETTLE,
    /* Try once to put the departure in the record. */
    LEAVE_DEPART,
    /* Give each member that is behind the rest of the primary's writes. See leaving_may_level(). */
    LEAVE_LEVEL,
    /* For an old primary: ask it and the other members, and if it is gone, take a ballot and seal.
     */
    LEAVE_SEAL,
    /* The volume will start again unaided. */
    LEAVE_EXIT,
    LEAVE_FAIL,
};

enum leave_obstacle {
    LEAVE_UNHINDERED,
    LEAVE_AWAITS_DISK,
    LEAVE_AWAITS_RECORD,
};

struct leave_event {
    uint64_t now_ms;
    /* Whether the last action succeeded. */
    bool succeeded;
    bool interrupted;
    /* The record lists this backup, or may come to. */
    bool bound;
    bool primary_heard;
    bool primary_streams;
    /* The primary is too old to record a departure, or to read one. */
    bool primary_is_old;
    bool anchored;
    /* The primary has had it checkpoint all that it had written, since the stop began or before. */
    bool took_last_writes;
    bool caught_up;
    bool disk_failing;
};

struct leave_action {
    enum leave_step step;
    enum leave_obstacle obstacle;
};

struct leaving {
    enum leave_step last;
    uint64_t began_ms;
    uint64_t wait_ms;
    bool ceased;
    bool tried_disk;
    bool settled;
    bool tried_record;
    bool departed;
    bool handed_over;
    /* When the primary was last heard, and when the record may next be tried. */
    uint64_t heard_ms;
    uint64_t retry_ms;
};

struct leaving leaving_begin(uint64_t wait_ms, uint64_t now_ms);
struct leave_action leaving_step(struct leaving *leaving, const struct leave_event *event);

/* Whether a member that holds `own` may bring the backup that made this report up to it. That is
 * only what the primary would have sent, so it needs no ballot. */
bool leaving_may_level(const struct state *own, const struct report *other);
