#include "store/replay.h"

#include <errno.h>
#include <stdlib.h>

#include "base/memory.h"
#include "crypto/cipher.h"
#include "store/sector.h"

/* Reads the records in order, for as long as each continues the last. */
struct scan {
    struct journal *journal;
    struct journal_cursor cursor;
    uint64_t last_index;
    struct batch batch;
    uint64_t data_block;
    struct write writes[BATCH_WRITES_MAX];
};

static struct scan *scan_new(struct journal *journal, const struct checkpoint *checkpoint)
{
    struct scan *scan = memory_new(sizeof *scan);
    scan->journal = journal;
    scan->last_index = checkpoint->label.position.index;
    memcpy(scan->cursor.chain, checkpoint->journal_seed, HASH_BYTES);
    return scan;
}

static int scan_next(struct scan *scan)
{
    struct batch *batch = &scan->batch;
    int rc = journal_read(scan->journal, &scan->cursor, batch, scan->writes, &scan->data_block);
    if (rc <= 0)
        return rc;
    if (batch->first_index != scan->last_index + 1 || batch->stable_index > scan->last_index ||
        scan->last_index - batch->stable_index > UNSTABLE_WRITES_MAX - batch->count)
        return 0;
    scan->last_index += batch->count;
    return 1;
}

/* For the later passes, which must find what the first did. */
static int scan_again(struct scan *scan)
{
    int rc = scan_next(scan);
    if (rc == 0)
        return fail(-EMEDIUMTYPE, "%s: changed while its journal was being read; start again",
                    disk_name(scan->journal->disk));
    return rc < 0 ? rc : 0;
}

static int find_extent(struct replay *replay, struct journal *journal,
                       const struct checkpoint *checkpoint)
{
    struct scan *scan = scan_new(journal, checkpoint);
    replay->stable_index = scan->last_index;
    int rc;
    while ((rc = scan_next(scan)) > 0) {
        replay->needed = true;
        replay->stable_index = max_u64(replay->stable_index, scan->batch.stable_index);
    }
    replay->doubtful_count = scan->last_index - replay->stable_index;
    free(scan);
    return rc;
}

static int collect_doubtful(struct replay *replay, struct journal *journal,
                            const struct checkpoint *checkpoint)
{
    replay->doubtful = memory_new(replay->doubtful_count * sizeof *replay->doubtful);
    struct scan *scan = scan_new(journal, checkpoint);
    int rc = 0;
    for (size_t count = 0; count < replay->doubtful_count && (rc = scan_again(scan)) == 0;) {
        for (uint32_t i = 0; i < scan->batch.count && count < replay->doubtful_count; i++) {
            bool has_data = entry_has_data(&scan->writes[i].entry);
            uint64_t block = scan->batch.carries_data && has_data ? scan->data_block++ : 0;
            if (scan->batch.first_index + i > replay->stable_index)
                replay->doubtful[count++] = (struct doubtful_write){
                    .write = scan->writes[i],
                    .journal_block = block,
                    .ends_batch = i + 1 == scan->batch.count,
                    .present = !has_data,
                };
        }
    }
    free(scan);
    return rc;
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
        struct doubtful_write *doubtful = &replay->doubtful[versions[i].order];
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
        struct doubtful_write *doubtful = &replay->doubtful[versions[i].order];
        decided &= i + 1 < count && versions[i + 1].block == versions[i].block;
        doubtful->restore = !decided && !doubtful->in_place && versions[i].order < whole;
        decided |= doubtful->in_place || doubtful->restore;
    }
}

int replay_plan(struct replay *replay, struct journal *journal, const struct checkpoint *checkpoint)
{
    *replay = (struct replay){0};
    int rc = find_extent(replay, journal, checkpoint);
    if (rc == 0)
        rc = collect_doubtful(replay, journal, checkpoint);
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
static int restore(struct journal *journal, const struct doubtful_write *doubtful)
{
    _Alignas(BLOCK_BYTES) uint8_t data[BLOCK_BYTES];
    uint64_t place = layout_data_block(&journal->layout, doubtful->write.block);
    int rc = sector_read(journal->disk, doubtful->journal_block, 1, data);
    if (rc != 0)
        return rc < 0 ? rc : 0;
    return disk_write_at(journal->disk, place, 1, data);
}

int replay_run(const struct replay *replay, struct journal *journal,
               const struct checkpoint *checkpoint, replay_visitor *visit, void *context)
{
    struct scan *scan = scan_new(journal, checkpoint);
    int rc = 0;
    while (rc == 0 && scan->last_index < replay->stable_index) {
        rc = scan_again(scan);
        for (uint32_t i = 0; rc == 0 && i < scan->batch.count; i++)
            if (scan->batch.first_index + i <= replay->stable_index)
                rc = visit(context, &scan->writes[i]);
    }
    free(scan);

    for (size_t i = 0; rc == 0 && i < replay->doubtful_count; i++) {
        const struct doubtful_write *doubtful = &replay->doubtful[i];
        if (doubtful->restore)
            rc = restore(journal, doubtful);
        if (rc == 0 && (replay->stable_index + i < replay->whole_index || doubtful->in_place))
            rc = visit(context, &doubtful->write);
    }
    return rc;
}
