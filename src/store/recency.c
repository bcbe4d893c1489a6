#include "store/recency.h"

#include "store/sector.h"

/* How many of the items in which two versions differ are looked into. */
#define SAMPLES_MAX 3u
/* A drive takes long to give up on a sector. */
#define READS_PER_BAD_SECTOR UINT64_C(512)

static void probe_read(struct probe *probe, uint64_t block, uint32_t count, uint8_t *data)
{
    int rc = probe->reads_left > 0 ? sector_read(probe->disk, block, count, data) : 0;
    if (rc < 0) {
        probe->failure = rc;
        probe->reads_left = 0;
    }
    if (probe->reads_left == 0)
        memset(data, 0, count * BLOCK_BYTES);
    else
        probe->reads_left -= min_u64(probe->reads_left, 1 + (uint64_t)rc * READS_PER_BAD_SECTOR);
}

void probe_slots(struct probe *probe, struct page_id id, struct slots *slots)
{
    probe_read(probe, layout_page_block(probe->layout, id), PAGE_SLOTS, (uint8_t *)slots->pages);
    for (unsigned slot = 0; slot < PAGE_SLOTS; slot++) {
        slots->blank[slot] = bytes_all(slots->pages[slot], BLOCK_BYTES, 0);
        if (slots->blank[slot])
            memset(slots->hashes[slot], ZERO_FILL, HASH_BYTES);
        else
            hash_bytes(slots->pages[slot], BLOCK_BYTES, slots->hashes[slot]);
    }
}

/* Data is overwritten in place, so only a block's last entry opens it. */
static struct verdict weigh_entries(struct probe *probe, uint64_t block,
                                    const uint8_t *const items[PAGE_SLOTS])
{
    _Alignas(BLOCK_BYTES) uint8_t data[BLOCK_BYTES];
    probe_read(probe, layout_data_block(probe->layout, block), 1, data);
    bool fits[PAGE_SLOTS];
    for (unsigned i = 0; i < PAGE_SLOTS; i++) {
        struct entry entry;
        memcpy(entry.bytes, items[i], ENTRY_BYTES);
        fits[i] = !entry_has_data(&entry) || block_open(probe->cipher, block, &entry, data, NULL);
    }
    return (struct verdict){fits[1], fits[0] != fits[1]};
}

static struct verdict weigh_hashes(struct probe *probe, struct page_id child,
                                   const uint8_t *const items[PAGE_SLOTS])
{
    struct slots slots;
    probe_slots(probe, child, &slots);
    const uint8_t *versions[PAGE_SLOTS] = {0};
    bool fits[PAGE_SLOTS];
    for (unsigned i = 0; i < PAGE_SLOTS; i++) {
        for (unsigned slot = 0; slot < PAGE_SLOTS; slot++)
            if (!slots.blank[slot] && hash_equal(items[i], slots.hashes[slot]))
                versions[i] = slots.pages[slot];
        fits[i] = versions[i] || is_fill(items[i], HASH_BYTES);
    }
    if (versions[0] && versions[1])
        return probe_recency(probe, child, versions);
    if (fits[0] && fits[1])
        return (struct verdict){versions[1] != NULL, false};
    return (struct verdict){fits[1], fits[0] != fits[1]};
}

/* Whether the leaf has an entry that was sealed after `entry`, in the same epoch. */
static bool has_later_entry(const uint8_t leaf[BLOCK_BYTES], const uint8_t entry[ENTRY_BYTES])
{
    struct reader in = {.bytes = entry, .size = ENTRY_BYTES};
    uint64_t epoch = get_u64(&in);
    uint64_t counter = get_u64(&in);
    for (size_t i = 0; i < TREE_FANOUT; i++) {
        in = (struct reader){.bytes = leaf + i * ENTRY_BYTES, .size = ENTRY_BYTES};
        if (get_u64(&in) == epoch && get_u64(&in) - counter < EPOCH_BLOCKS)
            return true;
    }
    return false;
}

/* A trim leaves the data in place, so a write to a fresh block looks like a trim in reverse. Writes
 * are the more common, but a version that lacks an entry and has a later one has seen a trim. */
static struct verdict weigh_item(struct probe *probe, struct page_id id, size_t item,
                                 const uint8_t *const versions[PAGE_SLOTS])
{
    const uint8_t *items[] = {versions[0] + item * HASH_BYTES, versions[1] + item * HASH_BYTES};
    if (id.level > 0)
        return weigh_hashes(probe, page_child(id, item), items);
    struct verdict verdict = weigh_entries(probe, page_first_block(id) + item, items);
    if (!verdict.firm) {
        unsigned written = is_fill(items[0], ENTRY_BYTES);
        bool trimmed = has_later_entry(versions[1 - written], items[written]);
        verdict.newer = trimmed ? 1 - written : written;
    }
    return verdict;
}

/* Items that are a fill in neither version say the most, so they come first. Recurses once for each
 * level. */
struct verdict probe_recency(struct probe *probe, struct page_id id,
                             const uint8_t *const versions[PAGE_SLOTS])
{
    unsigned votes[PAGE_SLOTS] = {0};
    size_t count = page_items(probe->layout, id);
    for (int fills = 0; fills <= 1; fills++) {
        for (size_t i = 0; i < count && votes[0] + votes[1] < SAMPLES_MAX; i++) {
            const uint8_t *first = versions[0] + i * HASH_BYTES;
            const uint8_t *second = versions[1] + i * HASH_BYTES;
            if (hash_equal(first, second) ||
                is_fill(first, HASH_BYTES) + is_fill(second, HASH_BYTES) != fills)
                continue;
            struct verdict verdict = weigh_item(probe, id, i, versions);
            if (verdict.firm)
                return verdict;
            votes[verdict.newer]++;
        }
    }
    return (struct verdict){votes[1] > votes[0], false};
}
