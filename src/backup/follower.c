/* How a backup answers each message. */
#include <errno.h>

#include "backup/backup_private.h"
#include "base/notice.h"
#include "base/text.h"
#include "replica/install.h"

bool backup_is_driven(const struct backup *backup)
{
    return backup->driver && clock_ms() < backup->driver->heard_ms + DRIVER_SILENCE_MS;
}

/* Lock held, and released. */
static int unlock_and_report(struct backup *backup, struct peer *peer)
{
    struct message message = {.type = MESSAGE_REPORT, .ballot = backup->promise.ballot};
    message.report = (struct report){
        .identity = backup->identity,
        .role = ROLE_BACKUP,
        .promise = backup->promise,
        .state = backup->replica.state,
        .driven = backup_is_driven(backup),
        .stopping = backup->stopping,
        .attested = backup->config->attested,
        .copied_blocks = backup->copied_blocks,
        .scrub = backup->scrub.report,
    };
    text_copy(message.report.problem, REASON_BYTES, backup->replica.problem);
    mutex_unlock(&backup->replica.lock);
    return peer_send(peer, &message);
}

static int report(struct backup *backup, struct peer *peer)
{
    mutex_lock(&backup->replica.lock);
    return unlock_and_report(backup, peer);
}

/* The report waits until the previous driver has left, so it counts all that was ever
 * acknowledged in an earlier ballot. */
static int promise(struct backup *backup, struct peer *peer, const struct message *request)
{
    struct patience patience = patience_until(&peer->aborted, SLOW_REPLY_MS);
    mutex_lock(&backup->replica.lock);
    while (member_promise(&backup->promise, request->ballot, &request->proposer) &&
           backup->driver != peer) {
        if (!backup->driver) {
            backup->driver = peer;
            backup->wants_sent = false;
            backup->caught_up = false;
            break;
        }
        peer_abort(backup->driver);
        int rc = patience_wait(&patience, &backup->changed, &backup->replica.lock);
        if (rc < 0) {
            mutex_unlock(&backup->replica.lock);
            return fail(rc, "still busy with an earlier connection");
        }
    }
    return unlock_and_report(backup, peer);
}

/* Lock held. */
static int check_driver(const struct backup *backup, const struct peer *peer, uint64_t ballot)
{
    if (backup->driver == peer && ballot == backup->promise.ballot)
        return 0;
    return fail(-ENOLCK, "it has promised ballot %" PRIu64 " to another connection",
                backup->promise.ballot);
}

static int install(struct backup *backup, struct peer *peer, const struct message *request)
{
    struct install_request wanted = {peer, request->ballot, request->offer,
                                     .copied_blocks = &backup->copied_blocks};
    int rc = install_state(&backup->replica, &wanted);
    if (rc < 0)
        return rc;
    mutex_lock(&backup->replica.lock);
    if (!wanted.offer.rough) {
        notice(NOTICE_INFO, "up to date at ballot %" PRIu64 ", write %" PRIu64 "; %s copied so far",
               request->ballot, wanted.offer.origin.position.index,
               format_size(backup->copied_blocks * BLOCK_BYTES).text);
        if (backup->scrub.report.passes_started == 0 || backup->replica.state.damaged ||
            backup->scrub.report.unrepaired_blocks > 0)
            scrub_soon(&backup->scrub);
    }
    return unlock_and_report(backup, peer);
}

static int acknowledge(struct backup *backup, struct peer *peer, const struct message *request)
{
    struct replica *replica = &backup->replica;
    const struct writes_message *writes = &request->writes;
    struct message message;
    struct acknowledge_message *answer = &message.acknowledge;
    message.type = MESSAGE_ACKNOWLEDGE;
    message.ballot = request->ballot;

    mutex_lock(&replica->lock);
    int rc = check_driver(backup, peer, request->ballot);
    answer->marks =
        (struct acknowledgement){replica->log.head, replica->marks.durable, writes->ticket};
    answer->state = replica->state;
    answer->stopping = backup->stopping;
    answer->wants.id = 0;
    answer->wants.count = 0;
    if (!backup->wants_sent)
        answer->wants = backup->wants;
    backup->wants_sent = true;
    if (writes->settle || writes->answered_wants > backup->answered_wants)
        cond_wake(&backup->changed);
    backup->caught_up = writes->settle || (backup->caught_up && writes->list.count == 0);
    backup->answered_wants = max_u64(backup->answered_wants, writes->answered_wants);
    mutex_unlock(&replica->lock);
    return rc < 0 ? rc : peer_send(peer, &message);
}

static int take_writes(struct backup *backup, struct peer *peer, const struct message *request)
{
    struct replica *replica = &backup->replica;
    const struct writes_message *writes = &request->writes;
    mutex_lock(&replica->lock);
    bool follows =
        member_may_append(&backup->promise, &replica->state, request->ballot, writes->first_index);
    mutex_unlock(&replica->lock);
    if (!follows)
        return fail(-EPROTO, "write %" PRIu64 " of ballot %" PRIu64 " does not follow its state",
                    writes->first_index, request->ballot);

    struct patience patience = patience_until(&peer->aborted, SLOW_REPLY_MS);
    int rc = replica_append(replica, writes->list.writes, writes->list.count, writes->list.data,
                            NULL, &patience);
    if (rc >= 0 && writes->settle)
        rc = replica_settle(replica, &patience);
    else if (rc >= 0 && writes->sync)
        rc = replica_reach(replica, GOAL_DURABLE, writes->first_index + writes->list.count - 1,
                           &patience);
    return rc < 0 ? rc : acknowledge(backup, peer, request);
}

static int obey(struct backup *backup, struct peer *peer, const struct message *request)
{
    mutex_lock(&backup->replica.lock);
    int rc = check_driver(backup, peer, request->ballot);
    mutex_unlock(&backup->replica.lock);
    if (rc < 0)
        return rc;
    if (request->type == MESSAGE_WRITES)
        return take_writes(backup, peer, request);
    if (request->type == MESSAGE_INSTALL)
        return install(backup, peer, request);
    if (request->type == MESSAGE_GET_PAGES)
        return source_answer(&(struct source){.replica = &backup->replica}, peer, request);
    struct patience patience = patience_until(&peer->aborted, REPLY_MS);
    rc = replica_settle(&backup->replica, &patience);
    return rc < 0 ? rc : report(backup, peer);
}

int follower_handle(void *context, struct peer *peer, const struct message *request)
{
    struct backup *backup = context;
    switch (request->type) {
    case MESSAGE_QUERY:
        return report(backup, peer);
    case MESSAGE_SCRUB:
        mutex_lock(&backup->replica.lock);
        scrub_command(&backup->scrub);
        return unlock_and_report(backup, peer);
    case MESSAGE_GET_BLOCKS:
        return source_answer(&(struct source){.replica = &backup->replica}, peer, request);
    case MESSAGE_PROMISE:
        return promise(backup, peer, request);
    case MESSAGE_SETTLE:
    case MESSAGE_INSTALL:
    case MESSAGE_WRITES:
    case MESSAGE_GET_PAGES:
        return obey(backup, peer, request);
    default:
        return fail(-EPROTO, "a message of type %u is not a request", request->type);
    }
}

void follower_leave(void *context, struct peer *peer)
{
    struct backup *backup = context;
    mutex_lock(&backup->replica.lock);
    if (backup->driver == peer) {
        backup->driver = NULL;
        cond_wake(&backup->changed);
    }
    mutex_unlock(&backup->replica.lock);
}

/* The wants ride on the next acknowledgement, and the primary answers with ordinary writes. */
int follower_heal(void *context, const struct wants *wants, struct patience *patience)
{
    struct backup *backup = context;
    mutex_lock(&backup->replica.lock);
    uint64_t id = backup->wants.id + 1;
    backup->wants = *wants;
    backup->wants.id = id;
    backup->wants_sent = false;
    int rc = backup->replica.state.live ? 0 : -ENOTCONN;
    while (rc == 0 && backup->answered_wants < id)
        rc = patience_wait(patience, &backup->changed, &backup->replica.lock);
    backup->wants.count = 0;
    mutex_unlock(&backup->replica.lock);
    return rc;
}
