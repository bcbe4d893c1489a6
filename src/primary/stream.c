/* Sends the log to one member, while a second thread reads its acknowledgements. */
#include <errno.h>

#include "base/memory.h"
#include "base/notice.h"
#include "base/text.h"
#include "primary/primary_private.h"

/* Also the longest that a plain write waits to be sent. */
#define HEARTBEAT_MS 200
#define SILENCE_MS 15000
/* Fewer than a message may hold, so that a frame stays in the processor's cache on its way. */
#define FRAME_WRITES_MAX 128
#define PACKED_BYTES (FRAME_WRITES_MAX * BLOCK_BYTES)

struct stream {
    struct link *link;
    struct member *member;
    uint64_t ballot;

    /* The sender's. */
    uint64_t sent_index;
    uint64_t sent_ticket;
    uint64_t sent_answer;
    uint64_t synced_index;
    /* Where the backup is to checkpoint, once that is known, and whether it has been told. */
    uint64_t settle_index;
    bool settle_sent;
    uint8_t *packed;

    /* Why the receiver ended. */
    int result;
    char problem[REASON_BYTES];
};

static void take_acknowledgement(struct stream *stream, const struct message *message)
{
    struct link *link = stream->link;
    struct primary *primary = link->primary;
    const struct acknowledge_message *acknowledge = &message->acknowledge;
    quorum_acknowledge(&primary->quorum, message->ballot, &link->identity, &acknowledge->marks);
    stream->member->heard_ms = clock_ms();
    stream->member->state = acknowledge->state;
    membership_release_log(primary);
    if (acknowledge->stopping && !link->backup_stopping)
        cond_wake(&primary->replica.sendable);
    link->backup_stopping = acknowledge->stopping;
    if (acknowledge->wants.count > 0) {
        link->wants = acknowledge->wants;
        cond_wake(&primary->changed);
    }
}

static void receive_acknowledgements(void *argument)
{
    struct stream *stream = argument;
    struct link *link = stream->link;
    struct primary *primary = link->primary;
    struct message message;
    int rc;
    while ((rc = peer_expect(link->peer, &message, MESSAGE_ACKNOWLEDGE, SILENCE_MS)) == 0) {
        mutex_lock(&primary->replica.lock);
        take_acknowledgement(stream, &message);
        mutex_unlock(&primary->replica.lock);
        cond_wake(&primary->acknowledged);
    }
    mutex_lock(&primary->replica.lock);
    stream->result = rc;
    text_copy(stream->problem, sizeof stream->problem,
              link->backup_stopping ? "it has stopped" : error_text());
    peer_abort(link->peer);
    cond_wake(&primary->replica.sendable);
    mutex_unlock(&primary->replica.lock);
}

static bool is_over(const struct stream *stream)
{
    const struct primary *primary = stream->link->primary;
    return stream->link->peer->aborted || primary->phase != PHASE_SERVING || stream->member->cut;
}

static bool has_news(const struct stream *stream)
{
    const struct link *link = stream->link;
    const struct primary *primary = link->primary;
    const struct replica *replica = &primary->replica;
    return replica->log.head - stream->sent_index >= replica->send_batch ||
           stream->sent_ticket != primary->ticket || stream->sent_index < primary->flush_index ||
           stream->sent_answer != link->answered_wants ||
           (!stream->settle_sent && (primary->settling || link->backup_stopping));
}

/* Lock held. Fills in all but the writes themselves. */
static void plan_frame(struct stream *stream, struct writes_message *frame)
{
    const struct link *link = stream->link;
    const struct primary *primary = link->primary;
    uint64_t head = primary->replica.log.head;
    frame->first_index = stream->sent_index + 1;
    frame->list.count = (uint32_t)min_u64(head - stream->sent_index, FRAME_WRITES_MAX);
    stream->sent_index += frame->list.count;
    frame->ticket = stream->sent_ticket = primary->ticket;
    if (stream->sent_index >= link->answered_index)
        stream->sent_answer = link->answered_wants;
    frame->answered_wants = stream->sent_answer;

    frame->sync =
        primary->durability == DURABILITY_ANCHORED && stream->synced_index < primary->flush_index;
    if (frame->sync)
        stream->synced_index = stream->sent_index;
    if (primary->settling || link->backup_stopping)
        stream->settle_index = min_u64(stream->settle_index, head);
    frame->settle = stream->sent_index >= stream->settle_index;
    stream->settle_sent |= frame->settle;
}

/* Needs no lock: the log keeps these writes until the member acknowledges them. */
static void copy_writes(const struct stream *stream, struct writes_message *frame)
{
    const struct log *log = &stream->link->primary->replica.log;
    struct write_list *list = &frame->list;
    for (uint32_t i = 0; i < list->count; i++)
        list->writes[i] = *log_write(log, frame->first_index + i);
    /* Mostly the log has the ciphertext in one piece already. */
    list->data = log_data(log, frame->first_index);
    if (writes_with_data(list->writes, list->count) == list->count &&
        log_data(log, frame->first_index + list->count - 1) >= list->data)
        return;
    uint8_t *packed = stream->packed;
    list->data = packed;
    for (uint32_t i = 0; i < list->count; i++)
        if (entry_has_data(&list->writes[i].entry))
            packed = mempcpy(packed, log_data(log, frame->first_index + i), BLOCK_BYTES);
}

static int send_log(struct stream *stream)
{
    struct replica *replica = &stream->link->primary->replica;
    struct message message = {.type = MESSAGE_WRITES, .ballot = stream->ballot};
    int rc = 0;
    for (uint64_t heartbeat_ms = 0; rc == 0 && !is_over(stream);) {
        if (!has_news(stream) && clock_ms() < heartbeat_ms) {
            cond_wait(&replica->sendable, &replica->lock, heartbeat_ms);
            continue;
        }
        plan_frame(stream, &message.writes);
        mutex_unlock(&replica->lock);
        copy_writes(stream, &message.writes);
        rc = peer_send(stream->link->peer, &message);
        heartbeat_ms = clock_ms() + HEARTBEAT_MS;
        mutex_lock(&replica->lock);
    }
    return rc;
}

int link_stream(struct link *link, struct member *member, uint64_t index)
{
    struct primary *primary = link->primary;
    struct stream stream = {link, member, primary->ballot, index, .settle_index = UINT64_MAX};
    struct thread *receiver = NULL;
    int rc = thread_start(&receiver, "receiver", receive_acknowledgements, &stream);
    if (rc < 0)
        return rc;
    if (link->problem[0])
        notice(NOTICE_INFO, "backup %s is back", link->address);
    link->problem[0] = '\0';
    link->standing = STANDING_STREAMING;
    link->backup_stopping = false;
    link->wants.count = 0;
    link->answered_wants = 0;
    link->streams++;
    member->streaming = true;
    member->heard_ms = clock_ms();

    stream.packed = memory_buffer(PACKED_BYTES);
    send_log(&stream);
    memory_unmap(stream.packed, PACKED_BYTES);
    peer_abort(link->peer);
    mutex_unlock(&primary->replica.lock);
    thread_join(&receiver);
    mutex_lock(&primary->replica.lock);

    member->streaming = false;
    membership_release_log(primary);
    return fail(stream.result, "%s", stream.problem);
}
