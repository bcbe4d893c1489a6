#include "protocol/leaving.h"

/* Long enough for a primary whose connection just broke to come back. */
#define RECONNECT_MS 400
#define LAST_WRITES_MS 20000
/* A primary that is heard gets this long to record the departure. */
#define PRIMARY_FIRST_MS 1000
#define RETRY_MS 300
/* How long a failing disk is retried, if the primary has all that this backup has. */
#define SPARE_DISK_MS 15000

struct leaving leaving_begin(uint64_t wait_ms, uint64_t now_ms)
{
    return (struct leaving){.began_ms = now_ms, .wait_ms = wait_ms, .heard_ms = now_ms};
}

static struct leave_action go(enum leave_step step)
{
    return (struct leave_action){step};
}

static bool has_waited(const struct leaving *leaving, const struct leave_event *event,
                       uint64_t most_ms)
{
    return event->interrupted || event->now_ms - leaving->began_ms >= most_ms;
}

static struct leave_action wait_or_fail(const struct leaving *leaving,
                                        const struct leave_event *event, uint64_t most_ms,
                                        struct leave_action waiting)
{
    if (has_waited(leaving, event, min_u64(most_ms, leaving->wait_ms)))
        waiting.step = LEAVE_FAIL;
    return waiting;
}

static bool awaits_last_writes(const struct leaving *leaving, const struct leave_event *event)
{
    if (!event->bound || event->took_last_writes || event->disk_failing ||
        has_waited(leaving, event, min_u64(LAST_WRITES_MS, leaving->wait_ms / 2)))
        return false;
    return event->primary_streams || !has_waited(leaving, event, RECONNECT_MS);
}

static void take_outcome(struct leaving *leaving, const struct leave_event *event)
{
    if (event->primary_heard)
        leaving->heard_ms = event->now_ms;
    if (leaving->last == LEAVE_SETTLE) {
        if (!leaving->tried_disk && event->primary_heard && !event->primary_is_old)
            leaving->retry_ms = event->now_ms + min_u64(PRIMARY_FIRST_MS, leaving->wait_ms / 2);
        leaving->tried_disk = true;
        leaving->settled = event->succeeded;
    }
    if (leaving->last == LEAVE_DEPART) {
        leaving->tried_record = true;
        /* With no way to the record, an old primary's word is all that can be had. */
        leaving->departed =
            event->succeeded || event->anchored || (event->primary_is_old && event->caught_up);
        leaving->retry_ms = event->now_ms + RETRY_MS;
    }
    leaving->ceased |= leaving->last == LEAVE_CEASE;
    leaving->handed_over |= leaving->last == LEAVE_LEVEL || leaving->last == LEAVE_SEAL;
}

static struct leave_action decide(const struct leaving *leaving, const struct leave_event *event)
{
    if (!leaving->ceased)
        return go(awaits_last_writes(leaving, event) ? LEAVE_WAIT : LEAVE_CEASE);
    if (!leaving->tried_disk)
        return go(LEAVE_SETTLE);
    if (event->bound && !leaving->departed) {
        bool due = event->now_ms >= leaving->retry_ms;
        if (!leaving->tried_record)
            return go(due || event->interrupted ? LEAVE_DEPART : LEAVE_WAIT);
        /* The disk gets its tries in the pauses. */
        enum leave_step meanwhile = leaving->settled ? LEAVE_WAIT : LEAVE_SETTLE;
        return wait_or_fail(
            leaving, event, UINT64_MAX,
            (struct leave_action){due ? LEAVE_DEPART : meanwhile, LEAVE_AWAITS_RECORD});
    }
    /* Without the primary, this backup's memory may hold the last copy of a flushed write. */
    bool primary_has_all = !event->bound || event->primary_heard;
    if (!leaving->settled)
        return wait_or_fail(leaving, event, primary_has_all ? SPARE_DISK_MS : UINT64_MAX,
                            (struct leave_action){LEAVE_SETTLE, LEAVE_AWAITS_DISK});
    if (primary_has_all || leaving->handed_over || has_waited(leaving, event, leaving->wait_ms))
        return go(LEAVE_EXIT);
    if (event->now_ms - leaving->heard_ms < RECONNECT_MS)
        return go(LEAVE_WAIT);
    return go(event->primary_is_old ? LEAVE_SEAL : LEAVE_LEVEL);
}

struct leave_action leaving_step(struct leaving *leaving, const struct leave_event *event)
{
    take_outcome(leaving, event);
    struct leave_action action = decide(leaving, event);
    leaving->last = action.step;
    return action;
}

bool leaving_may_level(const struct state *own, const struct report *other)
{
    uint64_t ballot = own->position.ballot;
    return own->settled && !own->damaged && state_follows(own, own->lineage, ballot) &&
           !other->stopping && other->promise.ballot == ballot &&
           state_follows(&other->state, own->lineage, ballot) &&
           other->state.position.index < own->position.index;
}
