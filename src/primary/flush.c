/* R8: when a flush may return. Concurrent flushes share each sync, acknowledgement and swap. */
#include <errno.h>

#include "primary/primary_private.h"

#define ANCHOR_RETRY_MS 200

/* Lock held. */
static int await_quorum(struct primary *primary, const struct acknowledgement *needed,
                        struct patience *patience)
{
    while (primary->phase != PHASE_SERVING || !quorum_covers(&primary->quorum, needed)) {
        int rc = primary_check(primary);
        if (rc < 0)
            return rc;
        if (patience_wait(patience, &primary->acknowledged, &primary->replica.lock) < 0)
            return fail(-ECANCELED, "a flush gave up waiting for %u backups", primary->faults);
    }
    return 0;
}

/* Lock held, and dropped for the swap, which is on behalf of every flush that is ready for it. */
static int swap_anchor(struct primary *primary, struct patience *patience)
{
    struct acknowledgement ready = primary->anchorable;
    uint64_t ballot = primary->ballot;
    struct change change = {CHANGE_ANCHOR, primary->identity, ballot, {ballot, ready.stable}};
    struct record record;
    primary->anchoring = true;
    mutex_unlock(&primary->replica.lock);
    int rc = registry_change(&primary->registry, &change, &record, patience);
    /* A higher ballot of our own is a change of members, after which the flush goes on. */
    bool replaced = rc == -ENOLCK && (!identity_equal(&record.registrant, &primary->identity) ||
                                      !record_is_led_by(&record, &primary->identity));
    if (rc < 0 && rc != -ENOLCK)
        primary_note_wait(primary);
    int waited = rc < 0 && !replaced ? patience_sleep(patience, ANCHOR_RETRY_MS) : 0;
    mutex_lock(&primary->replica.lock);
    if (replaced)
        primary_step_down(primary, record.ballot);
    if (rc == 0) {
        primary->anchored_ticket = ready.ticket;
        if (primary->phase == PHASE_SERVING)
            primary->problem[0] = '\0';
    }
    primary->anchoring = false;
    cond_wake(&primary->acknowledged);
    return waited;
}

/* Lock held. A later ticket never has an earlier index, so the newest stands for all before it. */
static int anchor(struct primary *primary, const struct acknowledgement *needed,
                  struct patience *patience)
{
    if (needed->ticket > primary->anchorable.ticket)
        primary->anchorable = *needed;
    while (primary->anchored_ticket < needed->ticket) {
        int rc = primary_check(primary);
        if (rc < 0)
            return rc;
        if (primary->anchoring || primary->phase != PHASE_SERVING)
            rc = patience_wait(patience, &primary->acknowledged, &primary->replica.lock);
        else
            rc = swap_anchor(primary, patience);
        if (rc < 0)
            return fail(-ECANCELED, "a flush gave up waiting for the matchmaker");
    }
    return 0;
}

int primary_flush(struct primary *primary)
{
    struct replica *replica = &primary->replica;
    struct patience patience = primary->caller;
    bool anchored = primary->durability == DURABILITY_ANCHORED;
    uint64_t started_us = clock_us();
    int rc = primary_check(primary);
    if (rc < 0)
        return rc;

    /* The senders go when the sync does, so flushes that share a sync share a frame too. */
    mutex_lock(&replica->lock);
    uint64_t index = primary->flush_index = replica->log.head;
    struct acknowledgement needed = {index, anchored ? index : 0, ++primary->ticket};
    replica->flushed = true;
    replica->send_with_sync = true;
    mutex_unlock(&replica->lock);

    if (primary->durability != DURABILITY_REPLICAS)
        rc = replica_reach(replica, GOAL_DURABLE, index, &patience);

    mutex_lock(&replica->lock);
    if (!quorum_covers(&primary->quorum, &needed))
        replica_send_now(replica);
    if (rc == 0)
        rc = await_quorum(primary, &needed, &patience);
    if (rc == 0 && anchored)
        rc = anchor(primary, &needed, &patience);
    primary->flushes++;
    primary->flush_wait_us += clock_us() - started_us;
    mutex_unlock(&replica->lock);
    return rc;
}
