#include "store/rebuild.h"

#include <errno.h>

int rebuild_page(struct disk *disk, const struct keyring *keys, const struct layout *layout,
                 struct page_id id, const uint8_t hash[HASH_BYTES], uint8_t page[BLOCK_BYTES])
{
    (void)disk, (void)keys, (void)layout, (void)id, (void)hash, (void)page;
    return -ENOENT;
}
