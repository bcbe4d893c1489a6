/* Judges which of a page's two slots is the current one, when the page above cannot say. What it
 * finds is only a hint: whoever uses it must check the outcome against a trusted hash. */
#pragma once

#include "crypto/cipher.h"
#include "store/page.h"

/* A bounded number of reads from one disk. */
struct probe {
    struct disk *disk;
    const struct layout *layout;
    struct cipher *cipher;
    uint64_t reads_left;
    /* Set if the disk as a whole has failed, which also ends the reads. */
    int failure;
};

/* What a page's slots hold. One that is blank is all zeros, unreadable, or past the bound. */
struct slots {
    _Alignas(BLOCK_BYTES) uint8_t pages[PAGE_SLOTS][BLOCK_BYTES];
    uint8_t hashes[PAGE_SLOTS][HASH_BYTES];
    bool blank[PAGE_SLOTS];
};

void probe_slots(struct probe *probe, struct page_id id, struct slots *slots);

struct verdict {
    /* Which of the two versions seems to be the newer: 0 or 1. */
    unsigned newer;
    /* The other is at odds with what lies below it. */
    bool firm;
};

struct verdict probe_recency(struct probe *probe, struct page_id id,
                             const uint8_t *const versions[PAGE_SLOTS]);
