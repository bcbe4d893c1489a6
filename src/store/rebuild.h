/* Works out a tree page from the pages below it, on one disk. */
#pragma once

#include "store/page.h"

/* Gives the page that has this hash. Fails with -ENOENT for a leaf, or if a bounded search does not
 * find it; any other failure is of the whole disk. It writes nothing, and any thread may call it.
 */
int rebuild_page(struct disk *disk, const struct keyring *keys, const struct layout *layout,
                 struct page_id id, const uint8_t hash[HASH_BYTES], uint8_t page[BLOCK_BYTES]);
