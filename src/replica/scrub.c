#include "replica/scrub.h"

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
#define LANES_MAX 4
#define STRIPE_BLOCKS 256u

struct pass {
    struct scrub *scrub;
    bool commanded;
    uint64_t started_ms;

    /* Guarded by the replica's lock. */
    uint64_t next_progress_ms;
    uint64_t checked_blocks;
    uint64_t damaged_blocks;
    uint64_t unrepaired_blocks;
    uint64_t mended_pages;

    /* Guards the rest, and is held while healing, which takes one request at a time. */
    struct mutex lock;
    uint64_t unclaimed_block;
    /* Healing has failed, so the rest of the pass only counts. */
    bool helpless;
    int result;
};

/* One thread's share of a pass. It claims stripes of the volume in turn with the others. */
struct lane {
    struct pass *pass;
    struct replica *replica;
    struct thread *thread;
    struct chunk *chunk;
    struct wants wants;
    uint64_t wanted_blocks;
};

/* Looks at one stretch of blocks, and returns its length. If all of it is lost, sets `lost`; if
 * not, the chunk says which blocks are damaged. */
static uint64_t inspect(struct lane *lane, uint64_t block, uint64_t most, bool *lost)
{
    struct run run = tree_run(lane->replica->tree, block, most);
    *lost = run.kind == RUN_LOST;
    lane->chunk->damaged = 0;
    lane->chunk->count = 0;
    if (run.kind != RUN_DATA)
        return run.count;
    most = min_u64(most, CHUNK_BLOCKS - block % CHUNK_BLOCKS);
    chunk_read(lane->chunk, lane->replica, block, (uint32_t)most, NULL);
    return lane->chunk->count;
}

static uint64_t count_damaged(struct lane *lane, struct range range)
{
    uint64_t damaged = 0;
    for (uint64_t done = 0; done < range.count;) {
        bool lost;
        uint64_t count = inspect(lane, range.first_block + done, range.count - done, &lost);
        damaged += lost ? count : (uint64_t)__builtin_popcountll(lane->chunk->damaged);
        done += count;
    }
    return damaged;
}

static void heal_wanted(struct lane *lane)
{
    struct pass *pass = lane->pass;
    struct scrub *scrub = pass->scrub;
    struct replica *replica = lane->replica;
    if (lane->wants.count == 0)
        return;
    uint64_t unrepaired = lane->wanted_blocks;
    mutex_lock(&pass->lock);
    if (!pass->helpless) {
        struct patience patience = patience_until(&scrub->stopping, HEAL_WAIT_MS);
        int rc = scrub->heal(scrub->context, &lane->wants, &patience);
        patience = patience_until(&scrub->stopping, DISK_WAIT_MS);
        replica_reach(replica, GOAL_STABLE, replica_state(replica).position.index, &patience);
        unrepaired = 0;
        for (uint32_t i = 0; i < lane->wants.count; i++)
            unrepaired += count_damaged(lane, lane->wants.ranges[i]);
        pass->helpless = rc < 0 && unrepaired == lane->wanted_blocks;
    }
    mutex_unlock(&pass->lock);
    mutex_lock(&replica->lock);
    scrub->report.damaged_blocks += lane->wanted_blocks;
    scrub->report.repaired_blocks += lane->wanted_blocks - unrepaired;
    pass->damaged_blocks += lane->wanted_blocks;
    pass->unrepaired_blocks += unrepaired;
    mutex_unlock(&replica->lock);
    lane->wants.count = 0;
    lane->wanted_blocks = 0;
}

static void want(struct lane *lane, uint64_t block, uint64_t count)
{
    struct wants *wants = &lane->wants;
    struct range *last = wants->count ? &wants->ranges[wants->count - 1] : NULL;
    if (last && last->first_block + last->count == block)
        last->count += count;
    else
        wants->ranges[wants->count++] = (struct range){block, count};
    lane->wanted_blocks += count;
}

/* How many levels, from the leaf, have a page that starts at `block`. */
static uint32_t levels_entered(uint64_t block)
{
    uint32_t levels = 0;
    while (levels < TREE_LEVELS && block % page_span(levels) == 0)
        levels++;
    return levels;
}

/* Publishes progress and keeps to the rate. Fails if the pass should be given up. */
static int pace(struct lane *lane, uint64_t next_block, uint64_t mended_pages)
{
    struct pass *pass = lane->pass;
    struct scrub *scrub = pass->scrub;
    struct replica *replica = lane->replica;
    uint64_t read_blocks = 0;
    for (uint32_t i = 0; i < lane->chunk->count; i++)
        read_blocks += entry_has_data(&lane->chunk->entries[i]);

    mutex_lock(&replica->lock);
    pass->checked_blocks += read_blocks;
    pass->mended_pages += mended_pages;
    scrub->report.checked_blocks += read_blocks;
    scrub->report.next_block = max_u64(scrub->report.next_block, next_block);
    /* While redundancy is reduced, it hurries. */
    uint64_t rate = pass->commanded || pass->damaged_blocks > 0 ? 0 : scrub->bytes_per_s;
    uint64_t resume_ms =
        rate ? pass->started_ms + pass->checked_blocks * BLOCK_BYTES * 1000 / rate : 0;
    while (!scrub->stopping && !scrub->commanded && clock_ms() < resume_ms)
        cond_wait(&scrub->wake, &replica->lock, resume_ms);
    bool give_up = scrub->stopping || replica->state.partial || scrub->commanded;
    bool speak = clock_ms() >= pass->next_progress_ms;
    if (speak)
        pass->next_progress_ms = clock_ms() + PROGRESS_INTERVAL_MS;
    mutex_unlock(&replica->lock);
    if (speak)
        notice(NOTICE_INFO, "scrub: %" PRIu64 "%% done",
               100 * next_block / replica->layout.volume_blocks);
    return give_up ? -ECANCELED : 0;
}

static int walk_stripe(struct lane *lane, struct range stripe)
{
    uint64_t end = stripe.first_block + stripe.count;
    int rc = 0;
    for (uint64_t block = stripe.first_block; rc == 0 && block < end;) {
        /* The cache hides damage to the pages that it holds, so their copies are checked apart. */
        struct patience patience = patience_until(&lane->pass->scrub->stopping, DISK_WAIT_MS);
        uint32_t levels = levels_entered(block);
        int mended = levels > 0 ? replica_mend_pages(lane->replica, block, levels, &patience) : 0;
        if (mended < 0)
            return mended;

        bool lost;
        uint64_t count = inspect(lane, block, end - block, &lost);
        if (lost)
            want(lane, block, count);
        for (uint32_t i = 0; i < lane->chunk->count; i++)
            if (chunk_is_damaged(lane->chunk, i))
                want(lane, block + i, 1);
        block += count;
        rc = pace(lane, block, (uint64_t)mended);
        if (rc == 0 && (lane->wanted_blocks >= HEAL_BLOCKS_MAX ||
                        lane->wants.count > MESSAGE_RANGES_MAX - CHUNK_BLOCKS))
            heal_wanted(lane);
    }
    return rc;
}

/* Takes in the result of the lane's last stripe. The next is empty once there are no more, or any
 * lane has failed, and is longer than usual where it has no data. */
static struct range claim_stripe(struct lane *lane, int *rc)
{
    struct pass *pass = lane->pass;
    mutex_lock(&pass->lock);
    *rc = pass->result = pass->result < 0 ? pass->result : *rc;
    struct range stripe = {pass->unclaimed_block, 0};
    uint64_t left = lane->replica->layout.volume_blocks - stripe.first_block;
    if (*rc == 0 && left > 0)
        stripe.count = max_u64(min_u64(left, STRIPE_BLOCKS),
                               tree_run(lane->replica->tree, stripe.first_block, left).count);
    pass->unclaimed_block += stripe.count;
    mutex_unlock(&pass->lock);
    return stripe;
}

static void run_lane(void *argument)
{
    struct lane *lane = argument;
    lane->chunk = chunk_new(lane->replica->keys);
    int rc = 0;
    for (struct range stripe; (stripe = claim_stripe(lane, &rc)).count > 0;)
        rc = walk_stripe(lane, stripe);
    if (rc == 0)
        heal_wanted(lane);
    chunk_free(lane->chunk);
}

/* At full speed some lanes verify while others wait for the disk. One that cannot start leaves its
 * stripes to the rest. */
static int walk_volume(struct pass *pass)
{
    struct lane lanes[LANES_MAX];
    size_t count = pass->commanded ? LANES_MAX : 1;
    mutex_init(&pass->lock);
    for (size_t i = 0; i < count; i++) {
        lanes[i] = (struct lane){pass, pass->scrub->replica};
        if (i > 0)
            thread_start(&lanes[i].thread, "scrub", run_lane, &lanes[i]);
    }
    run_lane(&lanes[0]);
    for (size_t i = 1; i < count; i++)
        thread_join(&lanes[i].thread);
    return pass->result;
}

static void announce(const struct pass *pass)
{
    const char *disk = disk_name(pass->scrub->replica->disk);
    if (pass->unrepaired_blocks > 0 && pass->helpless)
        notice(NOTICE_WARNING,
               "%s: scrub could not reach a good copy of %" PRIu64
               " damaged blocks, and will try again",
               disk, pass->unrepaired_blocks);
    else if (pass->unrepaired_blocks > 0)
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

    int rc = walk_volume(&pass);
    struct patience patience = patience_until(&scrub->stopping, DISK_WAIT_MS);
    if (rc == 0)
        rc = replica_conclude_scrub(replica, pass.unrepaired_blocks == 0, losses, &patience);
    patience = patience_until(&scrub->stopping, HEAL_WAIT_MS);
    if (rc == 0 && scrub->compare)
        scrub->compare(scrub->context, &patience);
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
    uint64_t seen_damage = 0;
    mutex_lock(&replica->lock);
    while (!scrub->stopping) {
        uint64_t losses = tree_losses(replica->tree);
        uint64_t damage = losses + tree_rescues(replica->tree);
        bool due = damage != seen_damage || (scrub->bytes_per_s && clock_ms() >= scrub->due_ms);
        if (!replica->state.partial && (scrub->commanded || (due && replica->state.live))) {
            seen_damage = damage;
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
