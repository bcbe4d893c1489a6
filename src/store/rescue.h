/* Finds a tree page that neither of its slots gives: by rebuilding it, or else from the supplier.
 * It remembers the last few outcomes. Safe to call from any thread. */
#pragma once

#include "base/thread.h"
#include "store/page.h"
#include "store/tree.h"

#define RESCUE_OUTCOMES 16u

struct outcome {
    struct page_id id;
    /* All zeros, which no stored page has, while the outcome is unused. */
    uint8_t hash[HASH_BYTES];
    bool found;
    /* If it was not found, when each way is worth another try. */
    uint64_t ask_ms;
    uint64_t rebuild_ms;
    uint8_t page[BLOCK_BYTES];
};

struct rescue {
    struct disk *disk;
    const struct keyring *keys;
    struct layout layout;

    /* Guards the rest. No other lock is taken under it. */
    struct mutex lock;
    page_supplier *supply;
    void *context;
    struct outcome outcomes[RESCUE_OUTCOMES];
    size_t oldest;
    uint64_t count;
    uint64_t next_warning_ms;
};

/* `rescue` starts zeroed. */
void rescue_init(struct rescue *rescue, struct disk *disk, const struct keyring *keys,
                 const struct layout *layout);
void rescue_set_supplier(struct rescue *rescue, page_supplier *supply, void *context);

/* Gives the page, verified. Fails with -EAGAIN if it may be had later, with -ENOENT if not, or with
 * the error of a disk that does not answer. A recent failure stands in for another try, unless the
 * caller `gives_up` the page on -ENOENT. The caller holds no lock. */
int rescue_page(struct rescue *rescue, struct page_id id, const uint8_t hash[HASH_BYTES],
                bool gives_up, uint8_t page[BLOCK_BYTES]);

/* Gives the page if it was rescued lately. */
bool rescue_recall(struct rescue *rescue, struct page_id id, const uint8_t hash[HASH_BYTES],
                   uint8_t page[BLOCK_BYTES]);

/* The page is on its way back to the disk, so damage to it from now on is news. */
void rescue_forget(struct rescue *rescue, struct page_id id, const uint8_t hash[HASH_BYTES]);

uint64_t rescue_count(struct rescue *rescue);
