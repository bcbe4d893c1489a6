/* The primary's life: opening, starting, reporting, and the clean stop. */
#include <errno.h>
#include <stdlib.h>

#include "base/memory.h"
#include "base/notice.h"
#include "base/text.h"
#include "crypto/random.h"
#include "primary/primary_private.h"

#define DISK_WAIT_MS 10000
#define SETTLE_WAIT_MS 60000
#define SEAL_RETRY_MS 200
/* At a stop, how long a member may be silent, with a connection and without, and still be awaited.
 */
#define STREAMING_SILENCE_MS 5000
#define ABSENT_SILENCE_MS 1000

void primary_set_phase(struct primary *primary, enum phase phase)
{
    if (primary->phase == PHASE_REPLACED)
        return;
    primary->phase = phase;
    primary->replica.frozen = primary->served && phase != PHASE_SERVING;
    primary->replica.closed = phase == PHASE_REPLACED;
    cond_wake(&primary->changed);
    cond_wake(&primary->acknowledged);
    cond_wake(&primary->replica.room);
    cond_wake(&primary->replica.sendable);
}

void primary_step_down(struct primary *primary, uint64_t rival_ballot)
{
    if (primary->phase == PHASE_REPLACED)
        return;
    primary->problem[0] = '\0';
    text_append(primary->problem, sizeof primary->problem,
                "this primary (ballot %" PRIu64 ") was replaced by ballot %" PRIu64
                ", and fails all I/O; stop it",
                primary->ballot, rival_ballot);
    notice(NOTICE_ERROR, "%s", primary->problem);
    primary_set_phase(primary, PHASE_REPLACED);
}

int primary_check(const struct primary *primary)
{
    return primary->phase == PHASE_REPLACED ? fail(-EIO, "this primary was replaced") : 0;
}

void primary_hurry(struct primary *primary)
{
    primary->flush_index = primary->replica.log.head;
    cond_wake(&primary->replica.sendable);
    primary->ticket++;
}

void primary_note_wait(struct primary *primary)
{
    mutex_lock(&primary->replica.lock);
    if (primary->phase != PHASE_REPLACED &&
        strncmp(primary->problem, error_text(), sizeof primary->problem - 1) != 0) {
        text_copy(primary->problem, sizeof primary->problem, error_text());
        notice(NOTICE_INFO, "waiting: %s", error_text());
    }
    mutex_unlock(&primary->replica.lock);
}

static void describe(const struct primary *primary, struct report *report)
{
    const struct replica *replica = &primary->replica;
    *report = (struct report){
        .identity = primary->identity,
        .role = primary->served ? ROLE_PRIMARY : ROLE_RECOVERING,
        .promise = {primary->ballot, primary->identity},
        .state = replica->state,
        .stopping = primary->closing,
        .attested = primary->config->attested,
        .copied_blocks = primary->copied_blocks,
        .flushes = primary->flushes,
        .flush_wait_us = primary->flush_wait_us,
        .scrub = primary->scrub.report,
    };
    if (primary->phase == PHASE_REPLACED)
        report->role = ROLE_REPLACED;
    text_copy(report->problem, REASON_BYTES,
              primary->problem[0] ? primary->problem : replica->problem);
    for (size_t i = 0; i < BACKUPS_MAX; i++) {
        const struct link *link = &primary->links[i];
        if (!link->address[0])
            continue;
        struct link_report *described = &report->links[report->link_count++];
        int member = configuration_find(&primary->quorum.configuration, &link->identity);
        text_copy(described->address, ADDRESS_BYTES, link->address);
        text_copy(described->problem, REASON_BYTES, link->problem);
        described->standing = link->standing;
        if (member >= 0)
            described->lag_writes = replica->log.head - primary->quorum.marks[member].received;
    }
}

static int answer_control(void *context, struct peer *peer, const struct message *request)
{
    struct primary *primary = context;
    if (request->type != MESSAGE_QUERY && request->type != MESSAGE_SCRUB)
        return fail(-EPROTO, "this is a primary, not a backup");
    struct message answer = {.type = MESSAGE_REPORT};
    mutex_lock(&primary->replica.lock);
    if (request->type == MESSAGE_SCRUB)
        scrub_command(&primary->scrub);
    answer.ballot = primary->ballot;
    describe(primary, &answer.report);
    mutex_unlock(&primary->replica.lock);
    return peer_send(peer, &answer);
}

int primary_listen(struct primary *primary)
{
    if (primary->control)
        return 0;
    char address[ADDRESS_BYTES];
    config_control_address(primary->config, address);
    struct server_calls calls = {.handle = answer_control, .context = primary};
    int rc = server_open(&primary->control, address, primary->replica.keys,
                         primary->replica.layout.volume_blocks, &calls);
    if (rc == 0 && (rc = server_start(primary->control)) < 0)
        server_close(&primary->control);
    return rc;
}

static void stop_links(struct primary *primary)
{
    mutex_lock(&primary->replica.lock);
    primary->stopping = true;
    for (size_t i = 0; i < BACKUPS_MAX; i++)
        if (primary->links[i].peer)
            peer_abort(primary->links[i].peer);
    cond_wake(&primary->changed);
    cond_wake(&primary->replica.sendable);
    mutex_unlock(&primary->replica.lock);
    for (size_t i = 0; i < BACKUPS_MAX; i++)
        thread_join(&primary->links[i].thread);
}

static void release(struct primary *primary)
{
    stop_links(primary);
    server_close(&primary->control);
    for (size_t i = 0; i < BACKUPS_MAX; i++)
        peer_close(&primary->lenders[i].peer);
    while (primary->idle_chunks) {
        struct chunk *chunk = primary->idle_chunks;
        primary->idle_chunks = chunk->next;
        chunk_free(chunk);
    }
    registry_release(&primary->registry);
    replica_release(&primary->replica);
    free(primary);
}

int primary_open(struct primary **primary, const struct config *config, const struct keyring *keys,
                 const struct patience *patience)
{
    struct primary *opened = memory_new(sizeof *opened);
    opened->config = config;
    opened->caller = patience_renewed(patience, FOREVER);
    cond_init(&opened->changed);
    cond_init(&opened->acknowledged);
    cond_init(&opened->chunk_returned);
    mutex_init(&opened->fetch_lock);
    mutex_init(&opened->pool_lock);
    scrub_init(&opened->scrub, &opened->replica, config->scrub_bytes_per_s, repair_ranges, opened);
    int rc = replica_open(&opened->replica, config, keys);
    if (rc == 0)
        rc = registry_open(&opened->registry, config, keys);
    if (rc == 0)
        rc = recovery_foresee(opened);
    if (rc < 0) {
        release(opened);
        return rc;
    }
    *primary = opened;
    return 0;
}

int primary_start(struct primary *primary)
{
    random_bytes(primary->identity.bytes, IDENTITY_BYTES);
    int rc = replica_start(&primary->replica);
    if (rc == 0 && primary_listen(primary) < 0)
        notice(NOTICE_WARNING, "%s; status and scrub reach this primary once that is free",
               error_text());
    if (rc == 0)
        rc = recovery_run(primary);
    if (rc == 0)
        rc = scrub_start(&primary->scrub);
    if (rc == 0)
        rc = thread_start(&primary->manager, "membership", membership_manage, primary);
    if (rc == 0)
        rc = thread_start(&primary->mender, "mender", repair_mend_backups, primary);
    return rc;
}

static bool settled_at_head(const struct primary *primary, const struct state *state)
{
    return state->settled && !state->partial && state->position.index == primary->replica.log.head;
}

static bool awaits_a_member(const struct primary *primary)
{
    for (uint32_t i = 0; i < primary->quorum.configuration.backup_count; i++) {
        const struct member *member = &primary->members[i];
        uint64_t silence_ms = member->streaming ? STREAMING_SILENCE_MS : ABSENT_SILENCE_MS;
        if (!member->cut && !settled_at_head(primary, &member->state) &&
            clock_ms() < member->heard_ms + silence_ms)
            return true;
    }
    return false;
}

/* Checkpoints every reachable node, and returns how many hold the final state. Their roots agree
 * unless one has lost entries, so `change` gets that of a sound node if there is one. */
static uint32_t settle_everywhere(struct primary *primary, struct change *change)
{
    struct replica *replica = &primary->replica;
    mutex_lock(&replica->lock);
    replica->frozen = true;
    primary->settling = true;
    primary_hurry(primary);
    mutex_unlock(&replica->lock);
    struct patience patience = patience_for(DISK_WAIT_MS);
    replica_settle(replica, &patience);

    patience = patience_for(SETTLE_WAIT_MS);
    mutex_lock(&replica->lock);
    while (primary->phase == PHASE_SERVING && awaits_a_member(primary) &&
           patience_wait(&patience, &primary->acknowledged, &replica->lock) == 0)
        continue;
    const struct state *best = NULL;
    uint32_t copies = 0;
    for (uint32_t i = 0; i <= primary->quorum.configuration.backup_count; i++) {
        const struct state *state = i == 0 ? &replica->state : &primary->members[i - 1].state;
        if (!settled_at_head(primary, state))
            continue;
        copies++;
        if (!best || (best->damaged && !state->damaged))
            best = state;
    }
    if (best) {
        change->position = best->position;
        memcpy(change->root, best->root, HASH_BYTES);
    }
    mutex_unlock(&replica->lock);
    return copies;
}

static int seal(struct primary *primary, const struct patience *interruption)
{
    struct change change = {.kind = CHANGE_SEAL_OWN, .author = primary->identity};
    uint32_t copies = settle_everywhere(primary, &change);
    int rc = copies > 0 ? primary_check(primary) : -EIO;
    struct patience patience = patience_renewed(interruption, primary->config->stop_wait_ms);
    struct record record;
    while (rc == 0 && (rc = registry_change(&primary->registry, &change, &record, &patience)) < 0 &&
           !registry_error_is_final(rc) && patience_sleep(&patience, SEAL_RETRY_MS) == 0)
        rc = 0;
    /* A backup that stopped at the same moment may have sealed first. */
    if (rc == -ENOLCK && record.sealed) {
        notice(NOTICE_INFO, "a backup has sealed the volume, at write %" PRIu64,
               record.anchor.index);
        return 0;
    }
    if (rc < 0)
        return fail(rc,
                    "THE VOLUME IS NOT SEALED: %s. Keep the backups running, and start a "
                    "primary again or run \"rollbaccine seal\"",
                    error_text());
    notice(NOTICE_INFO, "sealed at write %" PRIu64, change.position.index);
    if (copies <= primary->faults)
        notice(NOTICE_WARNING,
               "only %u of the disks hold the sealed state; the others catch up at "
               "the next start",
               copies);
    return 0;
}

int primary_close(struct primary *primary, const struct patience *interruption)
{
    mutex_lock(&primary->replica.lock);
    primary->closing = true;
    cond_wake(&primary->changed);
    mutex_unlock(&primary->replica.lock);
    scrub_stop(&primary->scrub);
    thread_join(&primary->manager);
    thread_join(&primary->mender);
    int rc = primary_check(primary);
    if (rc == 0 && primary->served)
        rc = seal(primary, interruption);
    release(primary);
    return rc;
}
