#include "store/replay.h"

#include <errno.h>
#include <stdlib.h>

#include "base/memory.h"
#include "crypto/cipher.h"
#include "store/sector.h"

static void keep_batch(struct replay *replay, const struct batch *batch, const struct write *writes,
                       uint64_t data_block)
{
    if (replay->count + batch->count > replay->capacity) {
        replay->capacity = (replay->count + batch->count) * 3 / 2;
        struct journalled_write *larger = memory_new(replay->capacity * sizeof *larger);
        if (replay->count > 0)
            memcpy(larger, replay->writes, replay->count * sizeof *larger);
        free(replay->writes);
        replay->writes = larger;
    }
    for (uint32_t i = 0; i < batch->count; i++) {
        bool has_data = entry_has_data(&writes[i].entry);
        replay->writes[replay->count++] = (struct journalled_write){
            .write = writes[i],
            .journal_block = batch->carries_data && has_data ? data_block++ : 0,
            .ends_batch = i + 1 == batch->count,
            .present = !has_data,
        };
    }
}

/* Reads the records in order, for as long as each continues the last. They are read only once, so
 * the disk's position stays true whatever happens to the journal before it is replayed. */
static int read_journal(struct replay *replay, struct journal *journal,
                        const struct checkpoint *checkpoint)
{
    struct write *writes = memory_new(BATCH_WRITES_MAX * sizeof *writes);
    struct journal_cursor cursor = {0};
    memcpy(cursor.chain, checkpoint->journal_seed, HASH_BYTES);
    uint64_t last_index = replay->stable_index = checkpoint->label.position.index;
    struct batch batch;
    uint64_t data_block;
    int rc;
    while ((rc = journal_read(journal, &cursor, &batch, writes, &data_block)) > 0 &&
           batch.first_index == last_index + 1 && batch.stable_index <= last_index &&
           last_index - batch.stable_index <= UNSTABLE_WRITES_MAX - batch.count) {
        keep_batch(replay, &batch, writes, data_block);
        last_index += batch.count;
        replay->needed = true;
        replay->stable_index = max_u64(replay->stable_index, batch.stable_index);
    }
    free(writes);
    replay->doubtful_count = last_index - replay->stable_index;
    if (replay->needed)
        replay->doubtful = replay->writes + (replay->count - replay->doubtful_count);
    return rc < 0 ? rc : 0;
}

static int compare_versions(const void *left, const void *right)
{
    const struct block_version *a = left;
    const struct block_version *b = right;
    if (a->block != b->block)
        return a->block < b->block ? -1 : 1;
    return (a->order > b->order) - (a->order < b->order);
}

void sort_versions(struct block_version *versions, size_t count)
{
    qsort(versions, count, sizeof *versions, compare_versions);
}

/* Goes through each block's versions from the newest. Once one is found in place, the older ones
 * count as present too: they were overwritten, not lost. What cannot be read is not present, so
 * the disk never claims a write that it cannot show. */
static int find_present(struct replay *replay, struct journal *journal, struct cipher *cipher,
                        const struct block_version *versions, size_t count)
{
    _Alignas(BLOCK_BYTES) uint8_t placed[BLOCK_BYTES];
    _Alignas(BLOCK_BYTES) uint8_t carried[BLOCK_BYTES];
    bool found = false;
    for (size_t i = count; i-- > 0;) {
        struct journalled_write *doubtful = &replay->doubtful[versions[i].order];
        const struct entry *entry = &doubtful->write.entry;
        uint64_t block = versions[i].block;
        if (i + 1 == count || versions[i + 1].block != block) {
            found = false;
            int rc =
                sector_read(journal->disk, layout_data_block(&journal->layout, block), 1, placed);
            if (rc < 0)
                return rc;
        }
        doubtful->in_place = !found && block_open(cipher, block, entry, placed, NULL);
        found |= doubtful->in_place;
        doubtful->present = found;
        if (found || doubtful->journal_block == 0)
            continue;
        int rc = sector_read(journal->disk, doubtful->journal_block, 1, carried);
        if (rc < 0)
            return rc;
        doubtful->present = block_open(cipher, block, entry, carried, NULL);
    }
    return 0;
}

static void choose_survivors(struct replay *replay, const struct block_version *versions,
                             size_t count)
{
    size_t whole = 0;
    for (size_t i = 0; i < replay->doubtful_count && replay->doubtful[i].present; i++)
        if (replay->doubtful[i].ends_batch)
            whole = i + 1;
    replay->whole_index = replay->stable_index + whole;

    bool decided = false;
    for (size_t i = count; i-- > 0;) {
        struct journalled_write *doubtful = &replay->doubtful[versions[i].order];
        decided &= i + 1 < count && versions[i + 1].block == versions[i].block;
        doubtful->restore = !decided && !doubtful->in_place && versions[i].order < whole;
        decided |= doubtful->in_place || doubtful->restore;
    }
}

int replay_plan(struct replay *replay, struct journal *journal, const struct checkpoint *checkpoint)
{
    *replay = (struct replay){0};
    int rc = read_journal(replay, journal, checkpoint);
    if (rc < 0)
        return rc;

    struct block_version *versions = memory_new(replay->doubtful_count * sizeof *versions);
    size_t count = 0;
    for (size_t i = 0; i < replay->doubtful_count; i++)
        if (entry_has_data(&replay->doubtful[i].write.entry))
            versions[count++] = (struct block_version){replay->doubtful[i].write.block, i};
    sort_versions(versions, count);
    struct cipher *cipher = cipher_new(journal->keys);
    rc = find_present(replay, journal, cipher, versions, count);
    choose_survivors(replay, versions, count);
    cipher_free(cipher);
    free(versions);
    return rc;
}

/* If the journal's copy has become unreadable since the plan, the write keeps its entry, by which
 * another node's copy can be verified. */
static int restore(struct journal *journal, const struct journalled_write *doubtful)
{
    _Alignas(BLOCK_BYTES) uint8_t data[BLOCK_BYTES];
    uint64_t place = layout_data_block(&journal->layout, doubtful->write.block);
    int rc = sector_read(journal->disk, doubtful->journal_block, 1, data);
    if (rc != 0)
        return rc < 0 ? rc : 0;
    return disk_write_at(journal->disk, place, 1, data);
}

void replay_release(struct replay *replay)
{
    free(replay->writes);
    *replay = (struct replay){0};
}

int replay_run(const struct replay *replay, struct journal *journal, replay_visitor *visit,
               void *context)
{
    int rc = 0;
    for (size_t i = 0; rc == 0 && i < replay->count - replay->doubtful_count; i++)
        rc = visit(context, &replay->writes[i].write);
    for (size_t i = 0; rc == 0 && i < replay->doubtful_count; i++) {
        const struct journalled_write *doubtful = &replay->doubtful[i];
        if (doubtful->restore)
            rc = restore(journal, doubtful);
        if (rc == 0 && (replay->stable_index + i < replay->whole_index || doubtful->in_place))
            rc = visit(context, &doubtful->write);
    }
    return rc;
}
