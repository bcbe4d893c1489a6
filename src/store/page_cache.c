#include "store/page_cache.h"

#include <errno.h>

#include "base/memory.h"

int page_cache_init(struct page_cache *cache, size_t capacity)
{
    *cache = (struct page_cache){
        .frames = memory_map(capacity * sizeof(struct frame)),
        .pages = memory_map(capacity * BLOCK_BYTES),
        .buckets = memory_map(capacity * sizeof(struct frame *)),
        .capacity = capacity,
    };
    return cache->frames && cache->pages && cache->buckets ? 0 : -ENOMEM;
}

void page_cache_release(struct page_cache *cache)
{
    memory_unmap(cache->frames, cache->capacity * sizeof(struct frame));
    memory_unmap(cache->pages, cache->capacity * BLOCK_BYTES);
    memory_unmap(cache->buckets, cache->capacity * sizeof(struct frame *));
}

static struct frame **bucket_of(struct page_cache *cache, struct page_id id)
{
    uint64_t mixed = (id.index * TREE_LEVELS + id.level) * UINT64_C(0x9e3779b97f4a7c15);
    return &cache->buckets[(mixed >> 24) % cache->capacity];
}

struct frame *page_cache_find(struct page_cache *cache, struct page_id id)
{
    for (struct frame *frame = *bucket_of(cache, id); frame; frame = frame->next_in_bucket) {
        if (frame->id.index == id.index && frame->id.level == id.level) {
            frame->recent = true;
            return frame;
        }
    }
    return NULL;
}

/* The clock algorithm: one sweep forgets what was recent, so the second must find a victim. */
static struct frame *evict(struct page_cache *cache)
{
    for (size_t step = 0;; step++) {
        ensure(step <= 2 * cache->capacity);
        struct frame *frame = &cache->frames[cache->hand];
        cache->hand = (cache->hand + 1) % cache->capacity;
        bool keep = frame->dirty || frame->cached_children > 0 || frame->recent;
        frame->recent = false;
        if (keep)
            continue;
        struct frame **link = bucket_of(cache, frame->id);
        while (*link != frame)
            link = &(*link)->next_in_bucket;
        *link = frame->next_in_bucket;
        frame->parent->cached_children--;
        return frame;
    }
}

struct frame *page_cache_add(struct page_cache *cache, struct page_id id, struct frame *parent)
{
    /* First, so that the parent cannot be the victim. */
    parent->cached_children++;
    struct frame *frame =
        cache->used < cache->capacity ? &cache->frames[cache->used++] : evict(cache);
    struct frame **bucket = bucket_of(cache, id);
    *frame = (struct frame){
        .id = id,
        .page = cache->pages + (size_t)(frame - cache->frames) * BLOCK_BYTES,
        .parent = parent,
        .next_in_bucket = *bucket,
        .recent = true,
    };
    *bucket = frame;
    return frame;
}
