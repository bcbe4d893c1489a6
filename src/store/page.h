/* One page of the tree: its hash, and its two slots on the disk. Safe to call from any thread. */
#pragma once

#include "crypto/entry.h"
#include "crypto/keyring.h"
#include "io/disk.h"
#include "store/layout.h"

#define PAGE_SLOTS 2u

/* Whether the bytes are all ZERO_FILL or all LOST_FILL. */
static inline bool is_fill(const uint8_t *bytes, size_t size)
{
    return (bytes[0] == ZERO_FILL || bytes[0] == LOST_FILL) && bytes_all(bytes, size, bytes[0]);
}

static inline bool hash_equal(const uint8_t a[HASH_BYTES], const uint8_t b[HASH_BYTES])
{
    return memcmp(a, b, HASH_BYTES) == 0;
}

static inline struct page_id page_child(struct page_id id, size_t item)
{
    return (struct page_id){id.level - 1, id.index * TREE_FANOUT + item};
}

/* How many of the page's items lie within the volume. The rest are zero, even in a lost page. */
size_t page_items(const struct layout *layout, struct page_id id);

bool page_is_fill(const struct layout *layout, struct page_id id, const uint8_t page[BLOCK_BYTES]);
void page_fill(const struct layout *layout, struct page_id id, uint8_t fill,
               uint8_t page[BLOCK_BYTES]);

/* The item that stands for the page in the one above. */
void page_hash(const struct layout *layout, struct page_id id, const uint8_t page[BLOCK_BYTES],
               uint8_t hash[HASH_BYTES]);

/* Whether `page` is the stored page that has this hash. */
bool page_matches(const uint8_t page[BLOCK_BYTES], const uint8_t hash[HASH_BYTES]);

/* Reads the page with this hash, and sets `slot` to where it is. Fails with -EBADMSG if neither
 * slot gives it; `slot` is then one that was unreadable, if any was, since it may yet hold the
 * page. Any other failure is of the whole disk. */
int page_read(struct disk *disk, const struct layout *layout, struct page_id id,
              const uint8_t hash[HASH_BYTES], uint8_t page[BLOCK_BYTES], uint8_t *slot);
