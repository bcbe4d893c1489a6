#include "node/scrub.h"

#include <errno.h>

#include "base/notice.h"

#define POLL_MS 1000
#define DISK_WAIT_MS 10000
#define HEAL_WAIT_MS 30000
#define INTERVAL_MS (UINT64_C(7) * 24 * 3600 * 1000)
#define RETRY_INTERVAL_MS (UINT64_C(10) * 60 * 1000)
#define PROGRESS_INTERVAL_MS 60000
/* Bounds one round of healing, so that it ends within HEAL_WAIT_MS. */
#define HEAL_BLOCKS_MAX 16384u

struct pass {
    struct scrub *scrub;
    struct chunk *chunk;
    bool commanded;
    uint64_t started_ms;
    uint64_t next_progress_ms;
    uint64_t checked_blocks;
    uint64_t damaged_blocks;
    uint64_t unrepaired_blocks;
    uint64_t mended_pages;
    struct wants wants;
    uint64_t wanted_blocks;
    /* Healing has failed, so the rest of the pass only counts. */
    bool helpless;
};

/* Looks at one stretch of blocks, and returns its length. If all of it is lost, sets `lost`; if
 * not, the chunk says which blocks are damaged. */
static uint64_t inspect(struct pass *pass, uint64_t block, uint64_t most, bool *lost)
{
    struct replica *replica = pass->scrub->replica;
    struct run run = tree_run(replica->tree, block, most);
    *lost = run.kind == RUN_LOST;
    pass->chunk->damaged = 0;
    pass->chunk->count = 0;
    if (run.kind != RUN_DATA)
        return run.count;
    most = min_u64(most, CHUNK_BLOCKS - block % CHUNK_BLOCKS);
    chunk_read(pass->chunk, replica, block, (uint32_t)most, NULL);
    return pass->chunk->count;
}

static uint64_t count_damaged(struct pass *pass, struct range range)
{
    uint64_t damaged = 0;
    for (uint64_t done = 0; done < range.count;) {
        bool lost;
        uint64_t count = inspect(pass, range.first_block + done, range.count - done, &lost);
        damaged += lost ? count : (uint64_t)__builtin_popcountll(pass->chunk->damaged);
        done += count;
    }
    return damaged;
}

static void heal_wanted(struct pass *pass)
{
    struct scrub *scrub = pass->scrub;
    struct replica *replica = scrub->replica;
    if (pass->wants.count == 0)
        return;
    uint64_t unrepaired = pass->wanted_blocks;
    struct patience patience = patience_until(&scrub->stopping, HEAL_WAIT_MS);
    if (!pass->helpless) {
        int rc = scrub->heal(scrub->context, &pass->wants, &patience);
        patience = patience_until(&scrub->stopping, DISK_WAIT_MS);
        replica_reach(replica, GOAL_STABLE, replica_state(replica).position.index, &patience);
        unrepaired = 0;
        for (uint32_t i = 0; i < pass->wants.count; i++)
            unrepaired += count_damaged(pass, pass->wants.ranges[i]);
        pass->helpless = rc < 0 && unrepaired == pass->wanted_blocks;
    }
    mutex_lock(&replica->lock);
    scrub->report.damaged_blocks += pass->wanted_blocks;
    scrub->report.repaired_blocks += pass->wanted_blocks - unrepaired;
    mutex_unlock(&replica->lock);
    pass->damaged_blocks += pass->wanted_blocks;
    pass->unrepaired_blocks += unrepaired;
    pass->wants.count = 0;
    pass->wanted_blocks = 0;
}

static void want(struct pass *pass, uint64_t block, uint64_t count)
{
    struct wants *wants = &pass->wants;
    struct range *last = wants->count ? &wants->ranges[wants->count - 1] : NULL;
    if (last && last->first_block + last->count == block)
        last->count += count;
    else
        wants->ranges[wants->count++] = (struct range){block, count};
    pass->wanted_blocks += count;
}

/* How many levels, from the leaf, have a page over `block` that is not over `previous`. */
static uint32_t levels_entered(uint64_t previous, uint64_t block)
{
    uint32_t levels = 0;
    while (levels < TREE_LEVELS && previous / page_span(levels) != block / page_span(levels))
        levels++;
    return levels;
}

/* Publishes progress and keeps to the rate. Fails if the pass should be given up. */
static int pace(struct pass *pass, uint64_t next_block)
{
    struct scrub *scrub = pass->scrub;
    struct replica *replica = scrub->replica;
    uint64_t read_blocks = 0;
    for (uint32_t i = 0; i < pass->chunk->count; i++)
        read_blocks += entry_has_data(&pass->chunk->entries[i]);
    pass->checked_blocks += read_blocks;
    /* While redundancy is reduced, it hurries. */
    uint64_t rate = pass->commanded || pass->damaged_blocks > 0 ? 0 : scrub->bytes_per_s;
    uint64_t resume_ms =
        rate ? pass->started_ms + pass->checked_blocks * BLOCK_BYTES * 1000 / rate : 0;
    if (clock_ms() >= pass->next_progress_ms) {
        pass->next_progress_ms = clock_ms() + PROGRESS_INTERVAL_MS;
        notice(NOTICE_INFO, "scrub: %" PRIu64 "%% done",
               100 * next_block / replica->layout.volume_blocks);
    }
    mutex_lock(&replica->lock);
    scrub->report.next_block = next_block;
    scrub->report.checked_blocks += read_blocks;
    while (!scrub->stopping && !scrub->commanded && clock_ms() < resume_ms)
        cond_wait(&scrub->wake, &replica->lock, resume_ms);
    bool give_up = scrub->stopping || replica->state.partial || scrub->commanded;
    mutex_unlock(&replica->lock);
    return give_up ? -ECANCELED : 0;
}

static int walk_volume(struct pass *pass)
{
    struct replica *replica = pass->scrub->replica;
    uint64_t end = replica->layout.volume_blocks;
    int rc = 0;
    for (uint64_t block = 0, previous = UINT64_MAX; rc == 0 && block < end;) {
        /* The cache hides damage to the pages that it holds, so their copies are checked apart. */
        struct patience patience = patience_until(&pass->scrub->stopping, DISK_WAIT_MS);
        uint32_t levels = levels_entered(previous, block);
        if (levels > 0 && (rc = replica_mend_pages(replica, block, levels, &patience)) < 0)
            break;
        pass->mended_pages += (uint64_t)rc;

        bool lost;
        uint64_t count = inspect(pass, block, end - block, &lost);
        if (lost)
            want(pass, block, count);
        for (uint32_t i = 0; i < pass->chunk->count; i++)
            if (chunk_is_damaged(pass->chunk, i))
                want(pass, block + i, 1);
        previous = block;
        block += count;
        rc = pace(pass, block);
        if (rc == 0 && (block == end || pass->wanted_blocks >= HEAL_BLOCKS_MAX ||
                        pass->wants.count > MESSAGE_RANGES_MAX - CHUNK_BLOCKS))
            heal_wanted(pass);
    }
    return rc;
}

static void announce(const struct pass *pass)
{
    const char *disk = disk_name(pass->scrub->replica->disk);
    if (pass->unrepaired_blocks > 0)
        notice(NOTICE_ERROR, "%s: scrub found no good copy of %" PRIu64 " damaged blocks", disk,
               pass->unrepaired_blocks);
    if (pass->damaged_blocks > pass->unrepaired_blocks || pass->mended_pages > 0)
        notice(NOTICE_WARNING, "%s: scrub repaired %" PRIu64 " blocks and %" PRIu64 " tree pages",
               disk, pass->damaged_blocks - pass->unrepaired_blocks, pass->mended_pages);
}

/* Lock held, but dropped for the pass. */
static void run_pass(struct scrub *scrub, uint64_t losses)
{
    struct replica *replica = scrub->replica;
    struct pass pass = {.scrub = scrub, .commanded = scrub->commanded, .started_ms = clock_ms()};
    pass.next_progress_ms = pass.started_ms + PROGRESS_INTERVAL_MS;
    scrub->commanded = false;
    scrub->due_ms = FOREVER;
    scrub->report.passes_started++;
    scrub->report.next_block = 0;
    mutex_unlock(&replica->lock);

    pass.chunk = chunk_new(replica->keys);
    int rc = walk_volume(&pass);
    chunk_free(pass.chunk);
    struct patience patience = patience_until(&scrub->stopping, DISK_WAIT_MS);
    if (rc == 0)
        rc = replica_conclude_scrub(replica, pass.unrepaired_blocks == 0, losses, &patience);
    if (!scrub->stopping)
        announce(&pass);

    mutex_lock(&replica->lock);
    uint64_t interval_ms = pass.unrepaired_blocks ? RETRY_INTERVAL_MS : INTERVAL_MS;
    scrub->due_ms = min_u64(scrub->due_ms, clock_ms() + (rc < 0 ? POLL_MS : interval_ms));
    if (rc == 0) {
        scrub->report.passes_finished = scrub->report.passes_started;
        scrub->report.unrepaired_blocks = pass.unrepaired_blocks;
    } else {
        scrub->commanded |= pass.commanded;
    }
}

static void scrub_main(void *argument)
{
    struct scrub *scrub = argument;
    struct replica *replica = scrub->replica;
    uint64_t seen_losses = 0;
    mutex_lock(&replica->lock);
    while (!scrub->stopping) {
        uint64_t losses = tree_losses(replica->tree);
        bool due = losses != seen_losses || (scrub->bytes_per_s && clock_ms() >= scrub->due_ms);
        if (!replica->state.partial && (scrub->commanded || (due && replica->state.live))) {
            seen_losses = losses;
            run_pass(scrub, losses);
            if (scrub->commanded)
                continue;
        }
        if (!scrub->stopping)
            cond_wait(&scrub->wake, &replica->lock, clock_ms() + POLL_MS);
    }
    mutex_unlock(&replica->lock);
}

void scrub_init(struct scrub *scrub, struct replica *replica, uint64_t bytes_per_s,
                scrub_healer *heal, void *context)
{
    *scrub = (struct scrub){replica, heal, context, bytes_per_s, .due_ms = FOREVER};
    cond_init(&scrub->wake);
}

int scrub_start(struct scrub *scrub)
{
    return thread_start(&scrub->thread, "scrub", scrub_main, scrub);
}

void scrub_stop(struct scrub *scrub)
{
    if (!scrub->thread)
        return;
    mutex_lock(&scrub->replica->lock);
    scrub->stopping = true;
    cond_wake(&scrub->wake);
    mutex_unlock(&scrub->replica->lock);
    thread_join(&scrub->thread);
}

void scrub_soon(struct scrub *scrub)
{
    scrub->due_ms = 0;
    cond_wake(&scrub->wake);
}

void scrub_command(struct scrub *scrub)
{
    scrub->commanded = true;
    cond_wake(&scrub->wake);
}
