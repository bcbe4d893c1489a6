/* The bounded set of tree pages in memory. It does no I/O and takes no lock. A cached page's
 * parent is always cached, so that a page can be verified on the way in and hashed on the way out.
 */
#pragma once

#include "store/layout.h"

#define CACHE_PAGES_MIN 32u

struct frame {
    struct page_id id;
    uint8_t *page;
    struct frame *parent;
    struct frame *next_in_bucket;
    /* The items whose cached child has changed since they were computed. */
    uint64_t stale[TREE_FANOUT / 64];
    uint8_t cached_children;
    /* The slot that it was read from or, if it is dirty, will be written to. */
    uint8_t slot;
    bool dirty;
    bool recent;
};

struct page_cache {
    struct frame *frames;
    uint8_t *pages;
    struct frame **buckets;
    size_t capacity;
    size_t used;
    size_t hand;
};

int page_cache_init(struct page_cache *cache, size_t capacity);
void page_cache_release(struct page_cache *cache);

struct frame *page_cache_find(struct page_cache *cache, struct page_id id);

/* Gives a clean frame whose page the caller fills, evicting a clean, childless one if need be.
 * The caller sees to it that enough frames are clean. */
struct frame *page_cache_add(struct page_cache *cache, struct page_id id, struct frame *parent);
