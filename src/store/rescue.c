#include "store/rescue.h"

#include <errno.h>

#include "base/notice.h"
#include "store/rebuild.h"

#define ASK_INTERVAL_MS 1000
#define REBUILD_INTERVAL_MS 30000
#define WARNING_INTERVAL_MS 10000

void rescue_init(struct rescue *rescue, struct disk *disk, const struct keyring *keys,
                 const struct layout *layout)
{
    rescue->disk = disk;
    rescue->keys = keys;
    rescue->layout = *layout;
    mutex_init(&rescue->lock);
}

void rescue_set_supplier(struct rescue *rescue, page_supplier *supply, void *context)
{
    mutex_lock(&rescue->lock);
    rescue->supply = supply;
    rescue->context = context;
    for (size_t i = 0; i < RESCUE_OUTCOMES; i++)
        rescue->outcomes[i].ask_ms = 0;
    mutex_unlock(&rescue->lock);
}

/* Lock held. */
static struct outcome *find_outcome(struct rescue *rescue, struct page_id id,
                                    const uint8_t hash[HASH_BYTES])
{
    for (size_t i = 0; i < RESCUE_OUTCOMES; i++) {
        struct outcome *outcome = &rescue->outcomes[i];
        if (outcome->id.level == id.level && outcome->id.index == id.index &&
            hash_equal(outcome->hash, hash))
            return outcome;
    }
    return NULL;
}

/* Lock held. */
static struct outcome *claim_outcome(struct rescue *rescue, struct page_id id,
                                     const uint8_t hash[HASH_BYTES])
{
    struct outcome *outcome = find_outcome(rescue, id, hash);
    if (outcome)
        return outcome;
    outcome = &rescue->outcomes[rescue->oldest];
    rescue->oldest = (rescue->oldest + 1) % RESCUE_OUTCOMES;
    *outcome = (struct outcome){.id = id};
    memcpy(outcome->hash, hash, HASH_BYTES);
    return outcome;
}

bool rescue_recall(struct rescue *rescue, struct page_id id, const uint8_t hash[HASH_BYTES],
                   uint8_t page[BLOCK_BYTES])
{
    mutex_lock(&rescue->lock);
    const struct outcome *outcome = find_outcome(rescue, id, hash);
    bool found = outcome && outcome->found;
    if (found)
        memcpy(page, outcome->page, BLOCK_BYTES);
    mutex_unlock(&rescue->lock);
    return found;
}

static bool is_futile(struct rescue *rescue, struct page_id id, const uint8_t hash[HASH_BYTES])
{
    mutex_lock(&rescue->lock);
    const struct outcome *outcome = find_outcome(rescue, id, hash);
    bool futile = outcome && !outcome->found && clock_ms() < outcome->ask_ms;
    mutex_unlock(&rescue->lock);
    return futile;
}

void rescue_forget(struct rescue *rescue, struct page_id id, const uint8_t hash[HASH_BYTES])
{
    mutex_lock(&rescue->lock);
    struct outcome *outcome = find_outcome(rescue, id, hash);
    if (outcome)
        *outcome = (struct outcome){0};
    mutex_unlock(&rescue->lock);
}

uint64_t rescue_count(struct rescue *rescue)
{
    mutex_lock(&rescue->lock);
    uint64_t count = rescue->count;
    mutex_unlock(&rescue->lock);
    return count;
}

static void note_success(struct rescue *rescue, struct page_id id, const uint8_t hash[HASH_BYTES],
                         const uint8_t page[BLOCK_BYTES], const char *how)
{
    mutex_lock(&rescue->lock);
    struct outcome *outcome = claim_outcome(rescue, id, hash);
    outcome->found = true;
    memcpy(outcome->page, page, BLOCK_BYTES);
    bool speak = clock_ms() >= rescue->next_warning_ms;
    if (speak)
        rescue->next_warning_ms = clock_ms() + WARNING_INTERVAL_MS;
    rescue->count++;
    mutex_unlock(&rescue->lock);
    if (speak)
        notice(NOTICE_WARNING, "%s: tree page %" PRIu64 " of level %u is damaged, and was %s",
               disk_name(rescue->disk), id.index, id.level, how);
}

static bool rebuild_is_due(struct rescue *rescue, struct page_id id, const uint8_t hash[HASH_BYTES])
{
    mutex_lock(&rescue->lock);
    const struct outcome *outcome = find_outcome(rescue, id, hash);
    bool due = !outcome || clock_ms() >= outcome->rebuild_ms;
    mutex_unlock(&rescue->lock);
    return due;
}

static int try_rebuild(struct rescue *rescue, struct page_id id, const uint8_t hash[HASH_BYTES],
                       uint8_t page[BLOCK_BYTES])
{
    int rc = rebuild_page(rescue->disk, rescue->keys, &rescue->layout, id, hash, page);
    if (rc == 0)
        note_success(rescue, id, hash, page, "rebuilt from the pages below it");
    if (rc != -ENOENT)
        return rc;
    mutex_lock(&rescue->lock);
    claim_outcome(rescue, id, hash)->rebuild_ms = clock_ms() + REBUILD_INTERVAL_MS;
    mutex_unlock(&rescue->lock);
    return rc;
}

/* Only a plain -ENOENT gives a page up. A wrong page, like any other failure, means "not now". */
static int try_supplier(struct rescue *rescue, struct page_id id, const uint8_t hash[HASH_BYTES],
                        uint8_t page[BLOCK_BYTES])
{
    mutex_lock(&rescue->lock);
    page_supplier *supply = rescue->supply;
    void *context = rescue->context;
    mutex_unlock(&rescue->lock);
    int rc = supply ? supply(context, id, hash, page) : -ENOENT;
    if (rc == 0 && page_matches(page, hash)) {
        note_success(rescue, id, hash, page, "fetched from another node");
        return 0;
    }
    mutex_lock(&rescue->lock);
    claim_outcome(rescue, id, hash)->ask_ms = clock_ms() + ASK_INTERVAL_MS;
    mutex_unlock(&rescue->lock);
    if (rc == -ENOENT)
        return rc;
    return fail(-EAGAIN,
                "%s: tree page %" PRIu64 " of level %u is damaged, and a node that may have a "
                "good copy is away",
                disk_name(rescue->disk), id.index, id.level);
}

int rescue_page(struct rescue *rescue, struct page_id id, const uint8_t hash[HASH_BYTES],
                bool gives_up, uint8_t page[BLOCK_BYTES])
{
    if (rescue_recall(rescue, id, hash, page))
        return 0;
    if (!gives_up && is_futile(rescue, id, hash))
        return -EAGAIN;
    bool due = rebuild_is_due(rescue, id, hash);
    int rc = due ? try_rebuild(rescue, id, hash, page) : -ENOENT;
    if (rc == -ENOENT)
        rc = try_supplier(rescue, id, hash, page);
    if (rc == -ENOENT && gives_up && !due)
        rc = try_rebuild(rescue, id, hash, page);
    return rc;
}
