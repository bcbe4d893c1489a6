#include "store/sector.h"

#include <string.h>

#include "base/notice.h"
#include "base/thread.h"

#define TRIES 4u

/* Tries both ends of the disk, and the middle, since any of them may be a bad sector too. */
static bool disk_answers(struct disk *disk)
{
    _Alignas(BLOCK_BYTES) uint8_t data[BLOCK_BYTES];
    uint64_t last = disk_blocks(disk) - 1;
    return disk_read_at(disk, 0, 1, data) == 0 || disk_read_at(disk, last, 1, data) == 0 ||
           disk_read_at(disk, last / 2, 1, data) == 0;
}

static int read_one(struct disk *disk, uint64_t block, uint8_t data[BLOCK_BYTES])
{
    for (unsigned tries = 0; tries < TRIES; tries++) {
        if (tries > 0)
            clock_sleep_ms(UINT64_C(1) << 2 * (tries - 1));
        int rc = disk_read_at(disk, block, 1, data);
        if (rc == 0 || !disk_answers(disk))
            return rc;
    }
    memset(data, 0, BLOCK_BYTES);
    return 1;
}

int sector_read(struct disk *disk, uint64_t block, uint32_t count, uint8_t *data)
{
    if (count > 1 && disk_read_at(disk, block, count, data) == 0)
        return 0;
    int unreadable = 0;
    for (uint32_t i = 0; i < count; i++) {
        int rc = read_one(disk, block + i, data + i * BLOCK_BYTES);
        if (rc < 0)
            return rc;
        unreadable += rc;
    }
    return unreadable;
}

int sector_read_noting(struct disk *disk, uint64_t block, uint32_t count, uint8_t *data,
                       const char *what)
{
    int rc = sector_read(disk, block, count, data);
    if (rc > 0)
        notice(NOTICE_WARNING, "%s: cannot read %s at byte %" PRIu64 "; going on without it",
               disk_name(disk), what, block * BLOCK_BYTES);
    return rc < 0 ? rc : 0;
}
