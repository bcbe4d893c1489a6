/* Reads that get past bad sectors. A sector that cannot be read is damage, just as one that the
 * host has changed is, and the next write to it mends it. Safe to call from any thread. */
#pragma once

#include "io/disk.h"

/* Reads the blocks, each on its own and several times if need be. Those that stay unreadable come
 * back as zeros, which verify as nothing. Returns how many they are. Fails if the disk as a whole
 * does not answer, because that says nothing about what it holds. */
int sector_read(struct disk *disk, uint64_t block, uint32_t count, uint8_t *data);

/* As sector_read(), but logs a warning that names `what` was unreadable, and returns 0 for it. */
int sector_read_noting(struct disk *disk, uint64_t block, uint32_t count, uint8_t *data,
                       const char *what);
