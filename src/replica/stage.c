#include "replica/stage.h"

#include <errno.h>
#include <stdlib.h>

#include "base/memory.h"

#define WRITES_PER_SLOT 8

static size_t bytes_max(const struct stage *stage)
{
    return stage->replica->log.backlog.slots * BLOCK_BYTES;
}

/* More than the log holds, because one trim there can be many runs of zeros here. */
static size_t writes_max(const struct stage *stage)
{
    return stage->replica->log.backlog.slots * (size_t)WRITES_PER_SLOT;
}

int stage_init(struct stage *stage, struct replica *replica, const struct patience *caller)
{
    *stage = (struct stage){replica, caller, .overwriting = replica_state(replica).partial};
    stage->writes = memory_new(writes_max(stage) * sizeof *stage->writes);
    stage->data = memory_map(bytes_max(stage));
    return stage->data ? 0 : -ENOMEM;
}

void stage_release(struct stage *stage)
{
    memory_unmap(stage->data, bytes_max(stage));
    free(stage->writes);
}

/* The differences take the ordinary write path, so a crash or a lost source keeps what was moved,
 * and the next copy goes on from there. */
int stage_commit(struct stage *stage)
{
    if (stage->count == 0)
        return 0;
    struct patience patience = patience_for_silence(stage->caller, COPY_DISK_WAIT_MS);
    struct state state = replica_state(stage->replica);
    int rc = 0;
    if (!state.partial) {
        struct label label = {state.lineage, state.position, .partial = true, state.damaged};
        rc = replica_relabel(stage->replica, &label, &patience);
    }
    patience_note_progress(&patience);
    if (rc == 0)
        rc = replica_append(stage->replica, stage->writes, stage->count, stage->data, NULL,
                            &patience);
    stage->overwriting = true;
    stage->count = 0;
    stage->bytes = 0;
    return rc < 0 ? rc : 0;
}

int stage_add(struct stage *stage, const struct write *write, const uint8_t *data)
{
    bool has_data = entry_has_data(&write->entry);
    ensure(data || !has_data);
    if (stage->count > 0 && write_extend(&stage->writes[stage->count - 1], write))
        return 0;
    bool full = stage->count == writes_max(stage) ||
                (has_data && stage->bytes == bytes_max(stage)) ||
                (stage->overwriting && stage->count >= MESSAGE_WRITES_MAX);
    int rc = full ? stage_commit(stage) : 0;
    if (rc < 0)
        return rc;
    stage->writes[stage->count++] = *write;
    if (has_data) {
        memcpy(stage->data + stage->bytes, data, BLOCK_BYTES);
        stage->bytes += BLOCK_BYTES;
    }
    return 0;
}
