#include "backup/backup.h"

#include <errno.h>
#include <stdlib.h>

#include "backup/backup_private.h"
#include "base/memory.h"
#include "base/notice.h"
#include "base/text.h"
#include "cluster/registry.h"
#include "cluster/sealer.h"
#include "crypto/random.h"

#define DISK_WAIT_MS 5000
/* Long enough for a primary whose connection just broke to come back. */
#define RECONNECT_GRACE_MS 300

static void release(struct backup *backup)
{
    scrub_stop(&backup->scrub);
    server_close(&backup->server);
    replica_release(&backup->replica);
    free(backup);
}

int backup_start(struct backup **backup, const struct config *config, const struct keyring *keys)
{
    struct backup *started = memory_new(sizeof *started);
    struct replica *replica = &started->replica;
    started->config = config;
    random_bytes(started->identity.bytes, IDENTITY_BYTES);
    cond_init(&started->changed);
    scrub_init(&started->scrub, replica, config->scrub_bytes_per_s, follower_heal, started);

    struct server_calls calls = {follower_handle, follower_leave, started};
    struct patience patience = patience_for(DISK_WAIT_MS);
    int rc = replica_open(replica, config, keys);
    if (rc == 0)
        rc = server_open(&started->server, config->listen, keys, replica->layout.volume_blocks,
                         &calls);
    /* Not needed for safety, but it keeps a long-replaced primary from overwriting this disk. */
    started->promise.ballot = replica->state.position.ballot;
    if (rc == 0)
        rc = replica_start(replica);
    if (rc == 0)
        rc = replica_settle(replica, &patience);
    if (rc == 0)
        rc = scrub_start(&started->scrub);
    if (rc == 0)
        rc = server_start(started->server);
    if (rc < 0) {
        release(started);
        return rc;
    }
    notice(NOTICE_INFO, "backup of %s listening on %s", config->disk, config->listen);
    *backup = started;
    return 0;
}

/* Waits while a proposer is heard, and returns whether the primary has sent its last writes. */
static bool await_last_writes(struct backup *backup, struct patience *patience)
{
    uint64_t grace_end_ms = clock_ms() + RECONNECT_GRACE_MS + random_u64() % RECONNECT_GRACE_MS;
    mutex_lock(&backup->replica.lock);
    while (!backup->caught_up && (backup_is_driven(backup) || clock_ms() < grace_end_ms) &&
           patience_wait(patience, &backup->changed, &backup->replica.lock) == 0)
        continue;
    bool caught_up = backup->caught_up;
    mutex_unlock(&backup->replica.lock);
    return caught_up;
}

static bool has_primary(struct backup *backup)
{
    mutex_lock(&backup->replica.lock);
    bool driven = backup_is_driven(backup);
    mutex_unlock(&backup->replica.lock);
    return driven;
}

static int hand_over(struct backup *backup, const struct patience *interruption)
{
    struct seal_request request = {backup->config, backup->replica.keys, &backup->identity};
    struct patience patience = patience_renewed(interruption, backup->config->stop_wait_ms);
    for (;;) {
        bool caught_up = await_last_writes(backup, &patience);
        if (caught_up && has_primary(backup))
            return 0;
        struct record record;
        int rc = seal_survivors(&request, &record);
        if (rc > 0)
            notice(NOTICE_INFO, "the primary is gone; sealed the volume at write %" PRIu64,
                   record.anchor.index);
        /* A backup may have no way to the matchmaker, and then must take the primary's word. */
        if (rc >= 0 || (caught_up && (rc == -ENODATA || rc == -ENOENT)))
            return 0;
        if (rc == -ENOENT || (rc != -ENOLCK && registry_error_is_final(rc)) ||
            patience_check(&patience) < 0)
            return rc == -EBUSY ? 0 : fail_context(rc, "could not seal the volume");
        mutex_lock(&backup->replica.lock);
        backup->caught_up = false;
        mutex_unlock(&backup->replica.lock);
    }
}

int backup_stop(struct backup *backup, const struct patience *interruption)
{
    scrub_stop(&backup->scrub);
    mutex_lock(&backup->replica.lock);
    backup->stopping = true;
    bool took_part = !bytes_all(backup->promise.proposer.bytes, IDENTITY_BYTES, 0);
    mutex_unlock(&backup->replica.lock);

    char problem[ERROR_BYTES];
    int rc = took_part ? hand_over(backup, interruption) : 0;
    text_copy(problem, sizeof problem, error_text());
    server_close(&backup->server);
    struct patience patience = patience_for(DISK_WAIT_MS);
    int settled = replica_settle(&backup->replica, &patience);
    release(backup);
    return rc < 0 ? fail(rc, "%s", problem) : settled;
}
