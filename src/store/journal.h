/* The journal: one record for each batch of writes since the checkpoint, each MACed with the MAC
 * of the one before. */
#pragma once

#include "crypto/entry.h"
#include "crypto/keyring.h"
#include "io/disk.h"
#include "store/layout.h"

#define BATCH_WRITES_MAX 2048u
#define CARRIED_WRITES_MAX 128u

struct batch {
    uint64_t first_index;
    /* Every write up to this index was in place and synced when the record was written. */
    uint64_t stable_index;
    uint32_t count;
    /* The blocks' ciphertext follows the record. It needs no MAC: the entries verify it. */
    bool carries_data;
};

/* Where the next record goes, and what it must follow. */
struct journal_cursor {
    uint32_t used_blocks;
    uint8_t chain[HASH_BYTES];
};

struct journal {
    struct disk *disk;
    const struct keyring *keys;
    struct layout layout;
    uint8_t *buffer;
    /* How far this process knows the journal to have been written at least once. */
    uint32_t primed_blocks;
};

void journal_init(struct journal *journal, struct disk *disk, const struct keyring *keys,
                  const struct layout *layout);
void journal_release(struct journal *journal);

/* The most room that a batch can take. */
uint32_t journal_blocks_for(const struct batch *batch);

/* Writes a record that fits, without syncing, and moves the cursor only on success. Write i has
 * its ciphertext, if any, in block i of `data`. */
int journal_append(struct journal *journal, struct journal_cursor *cursor,
                   const struct batch *batch, const struct write *writes, const uint8_t *data);

/* Returns 1 and moves the cursor past the record, or 0 where the chain ends, as it does at a bad
 * sector. Carried data starts at the disk's block `data_block`, packed in the order of the writes
 * that have any. */
int journal_read(struct journal *journal, struct journal_cursor *cursor, struct batch *batch,
                 struct write writes[BATCH_WRITES_MAX], uint64_t *data_block);
