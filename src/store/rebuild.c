/* Each item of the page has a few options: the hash of either slot of its child, a fill or, if the
 * child may be damaged too, a guess at the child. Each option has a cost, which grows as it gets
 * less likely. The search starts from a few whole pages, and tries changes to them, cheapest first.
 */
#include "store/rebuild.h"

#include <errno.h>
#include <stdlib.h>

#include "base/memory.h"
#include "store/recency.h"

#define READS_MAX (UINT64_C(1) << 16)
/* Steps of the search: for the page itself at each depth, and for all the pages below together. */
#define STEPS_MAX (UINT64_C(1) << 16)
#define STEPS_BELOW_MAX (UINT64_C(1) << 17)
#define OPTIONS_MAX ((size_t)1 << 15)
/* Two from each damaged copy, and one from the pages below alone. */
#define STARTS_MAX (2 * PAGE_SLOTS + 1)
/* An item keeps room for its slots, and for the starts of its child. */
#define OPTIONS_RESERVED ((size_t)PAGE_SLOTS + STARTS_MAX)
/* An item of a damaged copy stands for an option with which it shares this many bytes. */
#define LIKENESS_BYTES 16u

enum cost {
    COST_LIKELY,
    COST_DOUBTFUL,
    /* Of making any one run of items zero. */
    COST_TRIM,
    COST_REFUTED,
    COST_MAX = 12
};

struct option {
    uint8_t hash[HASH_BYTES];
    uint8_t cost;
};

/* The search for one page. */
struct draft {
    struct page_id id;
    size_t items;
    /* Item i has the options from first[i] up to first[i + 1], cheapest first. */
    struct option options[OPTIONS_MAX];
    size_t option_count;
    size_t first[TREE_FANOUT + 1];
    uint8_t starts[STARTS_MAX][BLOCK_BYTES];
    size_t start_count;

    /* The guess, what it started from, and what its changes cost. */
    uint8_t page[BLOCK_BYTES];
    const uint8_t *start;
    unsigned cost;
    uint64_t steps_left;
    /* What each guess costs the page above, beyond its own cost. */
    unsigned surcharge;
};

struct rebuild {
    struct probe probe;
    struct page_id id;
    const uint8_t *hash;
    bool found;
    uint64_t steps_below_left;
    /* One page of each level is searched for at a time. */
    struct draft drafts[TREE_LEVELS];
};

static void add_option(struct draft *draft, size_t item, const uint8_t hash[HASH_BYTES],
                       unsigned cost)
{
    size_t first = draft->first[item];
    for (size_t i = first; i < min_u64(draft->option_count, first + OPTIONS_RESERVED); i++)
        if (hash_equal(draft->options[i].hash, hash))
            return;
    ensure(draft->option_count < OPTIONS_MAX);
    struct option *option = &draft->options[draft->option_count++];
    memcpy(option->hash, hash, HASH_BYTES);
    option->cost = (uint8_t)cost;
}

/* A guess at the wanted page is checked. One at a page below becomes an option of its parent. */
static void offer(struct rebuild *rebuild, struct draft *draft)
{
    uint8_t hash[HASH_BYTES];
    page_hash(rebuild->probe.layout, draft->id, draft->page, hash);
    if (draft->id.level == rebuild->id.level)
        rebuild->found = hash_equal(hash, rebuild->hash);
    else
        add_option(&rebuild->drafts[draft->id.level + 1], draft->id.index % TREE_FANOUT, hash,
                   draft->cost + draft->surcharge);
}

static bool is_over(const struct rebuild *rebuild, const struct draft *draft)
{
    return rebuild->found || draft->steps_left == 0;
}

static void vary(struct rebuild *rebuild, struct draft *draft, size_t from, unsigned cost);

/* Gives `fill` to each run that begins at `item`, and spends `cost` on the items after the run. */
static void vary_runs(struct rebuild *rebuild, struct draft *draft, size_t item, uint8_t fill,
                      unsigned cost)
{
    size_t at = item * HASH_BYTES;
    if (bytes_all(draft->page + at, HASH_BYTES, fill))
        return;
    for (size_t last = item; last < draft->items && !is_over(rebuild, draft); last++) {
        if (bytes_all(draft->page + last * HASH_BYTES, HASH_BYTES, fill))
            continue;
        memset(draft->page + last * HASH_BYTES, fill, HASH_BYTES);
        vary(rebuild, draft, last + 1, cost);
    }
    if (!rebuild->found)
        memcpy(draft->page + at, draft->start + at, BLOCK_BYTES - at);
}

static void vary_item(struct rebuild *rebuild, struct draft *draft, size_t item, unsigned cost)
{
    size_t at = item * HASH_BYTES;
    for (size_t i = draft->first[item]; i < draft->first[item + 1]; i++) {
        const struct option *option = &draft->options[i];
        unsigned price = (unsigned)max_u64(option->cost, COST_DOUBTFUL);
        if (price > cost || is_over(rebuild, draft))
            break;
        if (hash_equal(option->hash, draft->start + at))
            continue;
        memcpy(draft->page + at, option->hash, HASH_BYTES);
        vary(rebuild, draft, item + 1, cost - price);
    }
    if (!rebuild->found)
        memcpy(draft->page + at, draft->start + at, HASH_BYTES);
}

/* Offers each guess whose changes, to the items from `from` on, cost exactly `cost`. Recurses at
 * most COST_MAX times. */
static void vary(struct rebuild *rebuild, struct draft *draft, size_t from, unsigned cost)
{
    draft->steps_left--;
    if (cost == 0)
        offer(rebuild, draft);
    for (size_t item = from; cost > 0 && item < draft->items && !is_over(rebuild, draft); item++) {
        vary_item(rebuild, draft, item, cost);
        if (cost >= COST_TRIM && !is_over(rebuild, draft))
            vary_runs(rebuild, draft, item, ZERO_FILL, cost - COST_TRIM);
    }
}

static void begin_at(struct draft *draft, size_t start)
{
    draft->start = draft->starts[start];
    memcpy(draft->page, draft->start, BLOCK_BYTES);
}

static void search(struct rebuild *rebuild, struct draft *draft)
{
    for (draft->cost = 0; draft->cost <= COST_MAX; draft->cost++) {
        for (size_t i = 0; i < draft->start_count && !is_over(rebuild, draft); i++) {
            begin_at(draft, i);
            vary(rebuild, draft, 0, draft->cost);
        }
    }
}

/* Lost children are rare and leave no trace in their slots, so one run of them is tried last. */
static void search_lost(struct rebuild *rebuild, struct draft *draft)
{
    begin_at(draft, draft->start_count - 1);
    draft->steps_left = STEPS_MAX;
    for (size_t item = 0; item < draft->items && !is_over(rebuild, draft); item++)
        vary_runs(rebuild, draft, item, LOST_FILL, 0);
}

static bool is_like(const uint8_t a[HASH_BYTES], const uint8_t b[HASH_BYTES])
{
    unsigned same = 0;
    for (size_t i = 0; i < HASH_BYTES; i++)
        same += a[i] == b[i];
    return same >= LIKENESS_BYTES;
}

/* Sets an item to what `hint` seems to have been. Unless the hint is `trusted`, it gives way where
 * the pages below speak against it, as they do when it comes from the older slot. */
static void follow_hint(struct draft *draft, size_t item, const uint8_t hint[HASH_BYTES],
                        bool trusted)
{
    uint8_t *chosen = draft->page + item * HASH_BYTES;
    struct entry fills[] = {entry_filled(ZERO_FILL), entry_filled(LOST_FILL)};
    if (trusted)
        memcpy(chosen, hint, HASH_BYTES);
    for (size_t i = 0; i < COUNT_OF(fills); i++)
        if (is_like(hint, fills[i].bytes))
            memcpy(chosen, fills[i].bytes, HASH_BYTES);
    for (size_t i = draft->first[item]; i < draft->first[item + 1]; i++) {
        const struct option *option = &draft->options[i];
        if ((trusted || option->cost < COST_REFUTED) && is_like(hint, option->hash))
            memcpy(chosen, option->hash, HASH_BYTES);
    }
}

/* `copy` is NULL for the start that takes the cheapest option of each item. */
static void add_start(struct draft *draft, const uint8_t *copy, bool trusted)
{
    memset(draft->page, ZERO_FILL, BLOCK_BYTES);
    for (size_t item = 0; item < draft->items; item++) {
        memcpy(draft->page + item * HASH_BYTES, draft->options[draft->first[item]].hash,
               HASH_BYTES);
        if (copy)
            follow_hint(draft, item, copy + item * HASH_BYTES, trusted);
    }
    for (size_t i = 0; i < draft->start_count; i++)
        if (memcmp(draft->starts[i], draft->page, BLOCK_BYTES) == 0)
            return;
    memcpy(draft->starts[draft->start_count++], draft->page, BLOCK_BYTES);
}

static void add_slots(struct rebuild *rebuild, struct draft *draft, size_t item,
                      const struct slots *slots)
{
    struct verdict verdict = {slots->blank[0], false};
    if (!slots->blank[0] && !slots->blank[1])
        verdict = probe_recency(&rebuild->probe, page_child(draft->id, item),
                                (const uint8_t *[]){slots->pages[0], slots->pages[1]});
    unsigned older = 1 - verdict.newer;
    if (!slots->blank[verdict.newer])
        add_option(draft, item, slots->hashes[verdict.newer], COST_LIKELY);
    if (!slots->blank[older])
        add_option(draft, item, slots->hashes[older], verdict.firm ? COST_REFUTED : COST_DOUBTFUL);
}

static struct draft *prepare(struct rebuild *rebuild, struct page_id id, const struct slots *copies,
                             uint32_t depth);

/* A child with blank slots gets most of the room: if there is anything below it, it is damaged. */
static void add_guesses(struct rebuild *rebuild, struct draft *draft, size_t item,
                        const struct slots *slots, uint32_t depth)
{
    bool blank = slots->blank[0] && slots->blank[1];
    size_t room = OPTIONS_MAX - draft->option_count - (draft->items - item - 1) * OPTIONS_RESERVED;
    uint64_t share = (room - STARTS_MAX) / (blank ? 2 : 2 * draft->items);
    share = min_u64(share, rebuild->steps_below_left);
    struct draft *child = prepare(rebuild, page_child(draft->id, item), slots, depth);
    child->surcharge = blank ? COST_LIKELY : COST_DOUBTFUL;
    child->steps_left = STARTS_MAX + share;
    search(rebuild, child);
    rebuild->steps_below_left -= share - min_u64(share, child->steps_left);
}

static int compare_options(const void *left, const void *right)
{
    const struct option *a = left;
    const struct option *b = right;
    return a->cost != b->cost ? a->cost - b->cost : memcmp(a->hash, b->hash, HASH_BYTES);
}

/* Finds a page's options and starts. The pages of `depth` levels below it may be damaged too.
 * Recurses once for each of those levels. */
static struct draft *prepare(struct rebuild *rebuild, struct page_id id, const struct slots *copies,
                             uint32_t depth)
{
    struct draft *draft = &rebuild->drafts[id.level];
    draft->id = id;
    draft->items = page_items(rebuild->probe.layout, id);
    draft->option_count = 0;
    draft->first[0] = 0;
    for (size_t item = 0; item < draft->items; item++) {
        struct slots slots;
        size_t first = draft->first[item];
        probe_slots(&rebuild->probe, page_child(id, item), &slots);
        add_slots(rebuild, draft, item, &slots);
        if (depth > 0 && rebuild->probe.reads_left > 0)
            add_guesses(rebuild, draft, item, &slots, depth - 1);
        if (draft->option_count == first)
            add_option(draft, item, entry_filled(ZERO_FILL).bytes, COST_LIKELY);
        qsort(draft->options + first, draft->option_count - first, sizeof(struct option),
              compare_options);
        draft->first[item + 1] = draft->option_count;
    }
    draft->start_count = 0;
    for (unsigned slot = 0; slot < PAGE_SLOTS; slot++) {
        if (copies->blank[slot])
            continue;
        add_start(draft, copies->pages[slot], true);
        add_start(draft, copies->pages[slot], false);
    }
    add_start(draft, NULL, false);
    return draft;
}

/* Looks a level deeper each time, and searches again only if that has changed the options. */
static void deepen(struct rebuild *rebuild)
{
    struct slots copies;
    uint8_t searched[HASH_BYTES] = {0};
    probe_slots(&rebuild->probe, rebuild->id, &copies);
    for (uint32_t depth = 0;
         depth < rebuild->id.level && !rebuild->found && rebuild->probe.reads_left > 0; depth++) {
        struct draft *draft = prepare(rebuild, rebuild->id, &copies, depth);
        uint8_t options[HASH_BYTES];
        hash_bytes(draft->options, draft->option_count * sizeof(struct option), options);
        if (hash_equal(options, searched))
            continue;
        memcpy(searched, options, HASH_BYTES);
        draft->steps_left = STEPS_MAX;
        search(rebuild, draft);
        if (!rebuild->found)
            search_lost(rebuild, draft);
    }
}

int rebuild_page(struct disk *disk, const struct keyring *keys, const struct layout *layout,
                 struct page_id id, const uint8_t hash[HASH_BYTES], uint8_t page[BLOCK_BYTES])
{
    if (id.level == 0)
        return -ENOENT;
    struct rebuild *rebuild = memory_buffer(sizeof *rebuild);
    rebuild->probe = (struct probe){disk, layout, cipher_new(keys), READS_MAX};
    rebuild->id = id;
    rebuild->hash = hash;
    rebuild->found = false;
    rebuild->steps_below_left = STEPS_BELOW_MAX;
    deepen(rebuild);
    int rc = rebuild->probe.failure < 0 ? rebuild->probe.failure : -ENOENT;
    if (rebuild->found) {
        memcpy(page, rebuild->drafts[id.level].page, BLOCK_BYTES);
        ensure(page_matches(page, hash));
        rc = 0;
    }
    cipher_free(rebuild->probe.cipher);
    memory_unmap(rebuild, sizeof *rebuild);
    return rc;
}
