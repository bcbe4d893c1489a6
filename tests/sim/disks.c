/* Sparse disks that are slow, fail, forget unsynced writes, and can be tampered with. */
#include <errno.h>
#include <string.h>

#include "io/disk.h"
#include "world.h"

#define PLACES_MAX 1024
#define UNSYNCED_MAX 4096
#define SNAPSHOTS_MAX 8

/* Blocks are never changed once written, so an image is only pointers. NULL is a block of zeros. */
struct image {
    const uint8_t *blocks[PLACES_MAX];
};

struct unsynced {
    size_t place;
    const uint8_t *data;
};

struct disk {
    char name[2];
    const struct process *holder;
    struct image visible;
    struct image stable;
    struct unsynced unsynced[UNSYNCED_MAX];
    size_t unsynced_count;
    struct image snapshots[SNAPSHOTS_MAX];
    size_t snapshot_count;
    uint64_t failing_until_us;
    /* Counts down to the sync from which everything fails. */
    uint64_t syncs_left;
    bool dead;
};

static struct disk *disks;
static uint64_t block_count;
static uint64_t latency_us;
/* Which block each place in an image stands for, plus one. A hash table, shared by the disks. */
static uint64_t places[PLACES_MAX];

static size_t place_of(uint64_t block, bool create)
{
    size_t place = (block * UINT64_C(0x9e3779b97f4a7c15) >> 40) % PLACES_MAX;
    for (size_t tries = 0; places[place] && places[place] != block + 1; tries++) {
        ensure(tries < PLACES_MAX);
        place = (place + 1) % PLACES_MAX;
    }
    if (create)
        places[place] = block + 1;
    return place;
}

void disks_reset(uint64_t blocks)
{
    disks = world_alloc(MACHINES * sizeof *disks);
    for (int i = 0; i < MACHINES; i++)
        disks[i].name[0] = (char)('0' + i);
    memset(places, 0, sizeof places);
    block_count = blocks;
    latency_us = 20 + random_scale(3000);
}

int disk_open(struct disk **disk, const char *path, enum disk_direct direct)
{
    (void)direct;
    *disk = &disks[path[0] - '0'];
    ensure(!(*disk)->holder);
    (*disk)->holder = process_current();
    return 0;
}

void disk_close(struct disk *disk)
{
    if (disk)
        disk->holder = NULL;
}

void disk_release(const struct process *process)
{
    disks[process->machine].holder = NULL;
}

const char *disk_name(const struct disk *disk)
{
    return disk->name;
}

uint64_t disk_blocks(const struct disk *disk)
{
    (void)disk;
    return block_count;
}

void disk_use_rings(struct disk *disk)
{
    (void)disk;
}

static bool fails(const struct disk *disk)
{
    return disk->dead || (clock_us() < disk->failing_until_us && one_in(2));
}

int disk_read(struct disk *disk, const struct disk_io *requests, size_t count)
{
    if (count == 0)
        return 0;
    sleep_us(random_scale(latency_us));
    for (size_t i = 0; i < count; i++) {
        ensure(requests[i].block + requests[i].count <= block_count);
        for (uint32_t j = 0; j < requests[i].count; j++) {
            const uint8_t *data = disk->visible.blocks[place_of(requests[i].block + j, false)];
            if (data)
                memcpy(requests[i].data + j * BLOCK_BYTES, data, BLOCK_BYTES);
            else
                memset(requests[i].data + j * BLOCK_BYTES, 0, BLOCK_BYTES);
        }
    }
    return 0;
}

int disk_write(struct disk *disk, const struct disk_io *requests, size_t count)
{
    bool failing = fails(disk);
    size_t first = disk->unsynced_count;
    for (size_t i = 0; i < count; i++) {
        ensure(requests[i].block + requests[i].count <= block_count);
        for (uint32_t j = 0; j < requests[i].count; j++) {
            if (failing && one_in(2))
                continue;
            if (one_in(8))
                sleep_us(random_scale(latency_us));
            struct unsynced write = {place_of(requests[i].block + j, true), NULL};
            write.data =
                memcpy(world_alloc(BLOCK_BYTES), requests[i].data + j * BLOCK_BYTES, BLOCK_BYTES);
            for (size_t k = first; k < disk->unsynced_count; k++)
                if (disk->unsynced[k].place == write.place)
                    world_fail("two writes to one block were in flight");
            ensure(disk->unsynced_count < UNSYNCED_MAX);
            disk->unsynced[disk->unsynced_count++] = write;
            disk->visible.blocks[write.place] = write.data;
        }
    }
    sleep_us(random_scale(latency_us));
    return failing ? fail(-ENOSPC, "%s: cannot write", disk->name) : 0;
}

static void keep_some_writes(struct disk *disk)
{
    uint64_t kept_in_four = random_below(5);
    for (size_t i = 0; i < disk->unsynced_count; i++)
        if (random_below(4) < kept_in_four)
            disk->stable.blocks[disk->unsynced[i].place] = disk->unsynced[i].data;
    disk->unsynced_count = 0;
    disk->visible = disk->stable;
}

int disk_sync(struct disk *disk)
{
    sleep_us(random_scale(4 * latency_us));
    if (disk->syncs_left > 0 && --disk->syncs_left == 0) {
        disk->dead = true;
        signal_all(disk);
    }
    if (fails(disk)) {
        keep_some_writes(disk);
        return fail(-EIO, "%s: cannot sync", disk->name);
    }
    for (size_t i = 0; i < disk->unsynced_count; i++)
        disk->stable.blocks[disk->unsynced[i].place] = disk->unsynced[i].data;
    disk->unsynced_count = 0;
    return 0;
}

void disk_cut_power(int machine)
{
    keep_some_writes(&disks[machine]);
}

void disk_fail_until(int machine, uint64_t until_us)
{
    disks[machine].failing_until_us = until_us;
    disks[machine].syncs_left = 0;
    disks[machine].dead = false;
}

bool disk_await_death(int machine, uint64_t syncs, uint64_t deadline_us)
{
    disks[machine].syncs_left = syncs;
    block_on(&disks[machine], deadline_us);
    return disks[machine].dead;
}

void disk_take_snapshot(int machine)
{
    struct disk *disk = &disks[machine];
    size_t slot =
        disk->snapshot_count < SNAPSHOTS_MAX ? disk->snapshot_count++ : random_below(SNAPSHOTS_MAX);
    disk->snapshots[slot] = one_in(2) ? disk->visible : disk->stable;
}

/* The last header copy is spared, as a disk with none is refused until someone formats it. */
static void tamper(struct disk *disk, size_t place, const uint8_t *data)
{
    if (places[place] == block_count)
        return;
    disk->visible.blocks[place] = disk->stable.blocks[place] = data;
    for (size_t i = 0; i < disk->unsynced_count; i++)
        if (disk->unsynced[i].place == place)
            disk->unsynced[i].data = data;
}

void disk_roll_back(int machine, bool whole)
{
    struct disk *disk = &disks[machine];
    if (disk->snapshot_count == 0)
        return;
    const struct image *old = &disk->snapshots[random_below(disk->snapshot_count)];
    uint64_t odds = whole ? 1 : 1 + random_scale(16);
    for (size_t place = 0; place < PLACES_MAX; place++)
        if (places[place] && one_in(odds))
            tamper(disk, place, old->blocks[place]);
}

void disk_corrupt(int machine)
{
    struct disk *disk = &disks[machine];
    uint64_t odds = 1 + random_scale(64);
    for (size_t place = 0; place < PLACES_MAX; place++) {
        if (!disk->visible.blocks[place] || !one_in(odds))
            continue;
        uint8_t *data = memcpy(world_alloc(BLOCK_BYTES), disk->visible.blocks[place], BLOCK_BYTES);
        data[random_scale(BLOCK_BYTES) - 1] ^= (uint8_t)(1u << random_below(8));
        tamper(disk, place, data);
    }
}

void disk_erase(int machine)
{
    struct disk *disk = &disks[machine];
    disk->visible = disk->stable = (struct image){0};
    disk->unsynced_count = 0;
}

void disk_clone(int from, int to)
{
    disk_erase(to);
    disks[to].visible = disks[to].stable = disks[from].visible;
}
