/* What a copy has fetched and has yet to write. A difference that fits in the log is gathered whole
 * before anything is overwritten, so losing the source then leaves the old state intact. */
#pragma once

#include "replica/replica.h"

/* How long a copy retries a failing disk. */
#define COPY_DISK_WAIT_MS 30000

struct stage {
    struct replica *replica;
    const struct patience *caller;
    struct write *writes;
    uint8_t *data;
    size_t count;
    size_t bytes;
    bool overwriting;
};

/* Whatever cancels `caller` cancels each wait for the disk. Release the stage even if this fails.
 */
int stage_init(struct stage *stage, struct replica *replica, const struct patience *caller);
void stage_release(struct stage *stage);

/* Copies the write, and `data` if the write has any. Writes take effect in the order given. */
int stage_add(struct stage *stage, const struct write *write, const uint8_t *data);

/* Labels the replica as partial, and appends what is staged, if there is any. */
int stage_commit(struct stage *stage);
