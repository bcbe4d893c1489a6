/* Works out, without writing, what a disk holds after a crash. */
#pragma once

#include "store/checkpoint.h"
#include "store/journal.h"

/* The most writes that can be journalled but not yet stable. It bounds a log's size. */
#define UNSTABLE_WRITES_MAX 65536u

/* Past the stable mark, such a write is doubtful: its data may or may not have reached the disk. */
struct journalled_write {
    struct write write;
    /* Where the journal carries its data, or 0. */
    uint64_t journal_block;
    bool ends_batch;
    /* Its data, or a later write's to the same block, is on the disk. */
    bool present;
    /* The block in place is this write's. */
    bool in_place;
    /* It is the block's last version, and only the journal has it. */
    bool restore;
};

struct replay {
    /* Whether the journal has any record at all. */
    bool needed;
    /* Writes up to here are in place for certain. */
    uint64_t stable_index;
    /* The end of the last batch that is wholly present, with all before it. */
    uint64_t whole_index;
    /* Every write in the journal. */
    struct journalled_write *writes;
    size_t count;
    size_t capacity;
    /* The last of them, from stable_index + 1 on. */
    struct journalled_write *doubtful;
    size_t doubtful_count;
};

/* Release the replay even if this fails. */
int replay_plan(struct replay *replay, struct journal *journal,
                const struct checkpoint *checkpoint);

void replay_release(struct replay *replay);

typedef int replay_visitor(void *context, const struct write *write);

/* Puts journalled data in place, and calls `visit` for each write that survives, in order. After
 * a failure it can be run again from the start. */
int replay_run(const struct replay *replay, struct journal *journal, replay_visitor *visit,
               void *context);

/* A write's block and its place in the order of writes. */
struct block_version {
    uint64_t block;
    uint64_t order;
};

/* Sorts by block, and each block's versions from oldest to newest. */
void sort_versions(struct block_version *versions, size_t count);
