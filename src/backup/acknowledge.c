/* A backup's acknowledgements: one for each WRITES, and more while it is too busy for those. */
#include "backup/backup_private.h"

#define PULSE_MS 500

/* R14: a backup that has ceased repeats what it last said, so its departure covers all of it. */
static void fill_in(struct backup *backup, struct message *message)
{
    const struct replica *replica = &backup->replica;
    struct driver *driver = &backup->driver;
    struct acknowledge_message *answer = &message->acknowledge;
    if (backup->stage < CEASED)
        driver->marks.received = replica->log.head;
    driver->marks.stable = min_u64(replica->marks.durable, driver->marks.received);
    driver->acknowledged_ms = clock_ms();
    message->type = MESSAGE_ACKNOWLEDGE;
    message->ballot = backup->promise.ballot;
    answer->marks = driver->marks;
    answer->state = replica->state;
    answer->stopping = backup->stage > STAYING;
    answer->traits = backup_traits(backup);
    answer->wants.id = 0;
    answer->wants.count = 0;
}

int acknowledge_and_unlock(struct backup *backup, const struct writes_message *writes)
{
    struct driver *driver = &backup->driver;
    struct peer *peer = driver->peer;
    struct message message;
    if (backup->stage < CEASED)
        driver->marks.ticket = writes->ticket;
    fill_in(backup, &message);
    if (!driver->wants_sent)
        message.acknowledge.wants = backup->wants;
    driver->wants_sent = true;
    mutex_unlock(&backup->replica.lock);
    return peer_send(peer, &message);
}

void acknowledge_no_more(struct backup *backup)
{
    backup->driver.streaming = backup->driver.busy = false;
    while (backup->pulsing)
        cond_wait(&backup->changed, &backup->replica.lock, FOREVER);
}

void acknowledge_soon(struct backup *backup)
{
    backup->pulse_wanted = true;
    cond_wake(&backup->pulse_wake);
}

/* R16: a slow disk or a frame that is still arriving is no silence. Hearing nothing is. */
static bool needs_pulse(const struct backup *backup)
{
    const struct driver *driver = &backup->driver;
    uint64_t now_ms = clock_ms();
    if (!driver->streaming || driver->peer->aborted)
        return false;
    return backup->pulse_wanted ||
           (now_ms >= driver->acknowledged_ms + PULSE_MS &&
            (driver->busy || driver->peer->heard_ms > driver->acknowledged_ms));
}

void acknowledge_pulse(void *argument)
{
    struct backup *backup = argument;
    struct mutex *lock = &backup->replica.lock;
    struct message message;
    mutex_lock(lock);
    while (!backup->pulse_ends) {
        bool needed = needs_pulse(backup);
        backup->pulse_wanted = false;
        if (!needed) {
            cond_wait(&backup->pulse_wake, lock, clock_ms() + PULSE_MS);
            continue;
        }
        struct peer *peer = backup->driver.peer;
        fill_in(backup, &message);
        backup->pulsing = true;
        mutex_unlock(lock);
        if (peer_send(peer, &message) < 0)
            peer_abort(peer);
        mutex_lock(lock);
        backup->pulsing = false;
        cond_wake(&backup->changed);
    }
    mutex_unlock(lock);
}
