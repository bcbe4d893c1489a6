#include "store/page.h"

#include <errno.h>

#include "store/sector.h"

size_t page_items(const struct layout *layout, struct page_id id)
{
    uint64_t blocks = layout->volume_blocks - page_first_block(id);
    return min_u64(divide_up(blocks, item_span(id.level)), TREE_FANOUT);
}

bool page_is_fill(const struct layout *layout, struct page_id id, const uint8_t page[BLOCK_BYTES])
{
    return is_fill(page, page_items(layout, id) * HASH_BYTES);
}

void page_fill(const struct layout *layout, struct page_id id, uint8_t fill,
               uint8_t page[BLOCK_BYTES])
{
    size_t inside = page_items(layout, id) * HASH_BYTES;
    memset(page, fill, inside);
    memset(page + inside, ZERO_FILL, BLOCK_BYTES - inside);
}

void page_hash(const struct layout *layout, struct page_id id, const uint8_t page[BLOCK_BYTES],
               uint8_t hash[HASH_BYTES])
{
    if (page_is_fill(layout, id, page))
        memset(hash, page[0], HASH_BYTES);
    else
        hash_bytes(page, BLOCK_BYTES, hash);
}

bool page_matches(const uint8_t page[BLOCK_BYTES], const uint8_t hash[HASH_BYTES])
{
    uint8_t found[HASH_BYTES];
    hash_bytes(page, BLOCK_BYTES, found);
    return hash_equal(found, hash);
}

int page_read(struct disk *disk, const struct layout *layout, struct page_id id,
              const uint8_t hash[HASH_BYTES], uint8_t page[BLOCK_BYTES], uint8_t *slot)
{
    _Alignas(BLOCK_BYTES) uint8_t slots[PAGE_SLOTS * BLOCK_BYTES];
    uint64_t place = layout_page_block(layout, id);
    bool together = disk_read_at(disk, place, PAGE_SLOTS, slots) == 0;
    *slot = 0;
    for (uint8_t i = 0; i < PAGE_SLOTS; i++) {
        uint8_t *copy = slots + i * BLOCK_BYTES;
        int unreadable = together ? 0 : sector_read(disk, place + i, 1, copy);
        if (unreadable < 0)
            return unreadable;
        if (unreadable > 0) {
            *slot = i;
        } else if (page_matches(copy, hash)) {
            memcpy(page, copy, BLOCK_BYTES);
            *slot = i;
            return 0;
        }
    }
    return -EBADMSG;
}
