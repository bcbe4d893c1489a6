#include "replica/install.h"

#include <errno.h>
#include <stdlib.h>

#include "base/memory.h"
#include "base/notice.h"
#include "base/text.h"
#include "crypto/cipher.h"

#define DISK_WAIT_MS 30000
#define PROGRESS_INTERVAL_MS 5000
#define BAR_INTERVAL_MS 100
/* A round after the first only mends what this node's disk damaged during the one before. */
#define ROUNDS_MAX 4
#define STAGED_WRITES_PER_SLOT 8
#define BUFFER_BYTES ((TREE_LEVELS * MESSAGE_PAGES_MAX + MESSAGE_WRITES_MAX) * BLOCK_BYTES)

struct install {
    struct replica *replica;
    const struct install_request *request;
    struct cipher *cipher;
    struct message answer;
    /* The source's pages of each level that are being compared, then this disk's own blocks. */
    uint8_t *buffer;

    /* What differs and is yet to be fetched. */
    struct get_message pages[TREE_LEVELS];
    struct get_message blocks;
    /* What the source is working on, while this node checks its last answer. */
    struct get_message asked;
    /* Blocks whose entry is missing here, but whose ciphertext may still be in place. */
    struct write orphans[MESSAGE_WRITES_MAX];
    uint32_t orphan_count;

    /* What is fetched and yet to be appended. */
    struct write *staged;
    uint8_t *staged_data;
    size_t staged_count;
    size_t staged_bytes;
    bool overwriting;

    /* This round only looks for damage, and changes nothing. */
    bool vetting;
    bool changed;
    bool met_damage;
    uint64_t copied_blocks;
    uint64_t next_progress_ms;
    uint64_t next_bar_ms;
    bool shows_bar;
};

static size_t stage_bytes_max(const struct install *install)
{
    return install->replica->log.backlog.slots * BLOCK_BYTES;
}

/* More than the log holds, because one trim there can be many runs of zeros here. */
static size_t stage_writes_max(const struct install *install)
{
    return install->replica->log.backlog.slots * (size_t)STAGED_WRITES_PER_SLOT;
}

/* The differences take the ordinary write path, so a crash or a lost source keeps what was moved,
 * and the next copy goes on from there. */
static int commit(struct install *install)
{
    if (install->staged_count == 0)
        return 0;
    struct patience patience = patience_for(DISK_WAIT_MS);
    struct state state = replica_state(install->replica);
    int rc = 0;
    if (!state.partial) {
        struct label label = {state.lineage, state.position, .partial = true, state.damaged};
        rc = replica_relabel(install->replica, &label, &patience);
    }
    if (rc == 0)
        rc = replica_append(install->replica, install->staged, install->staged_count,
                            install->staged_data, NULL, &patience);
    install->overwriting = true;
    install->staged_count = 0;
    install->staged_bytes = 0;
    return rc < 0 ? rc : 0;
}

static int stage(struct install *install, struct write write, const uint8_t *data)
{
    install->changed = true;
    bool has_data = entry_has_data(&write.entry);
    ensure(data || !has_data);
    if (install->staged_count > 0 &&
        write_extend(&install->staged[install->staged_count - 1], &write))
        return 0;
    bool full = install->staged_count == stage_writes_max(install) ||
                (has_data && install->staged_bytes == stage_bytes_max(install)) ||
                (install->overwriting && install->staged_count >= MESSAGE_WRITES_MAX);
    int rc = full ? commit(install) : 0;
    if (rc < 0)
        return rc;
    install->staged[install->staged_count++] = write;
    if (has_data) {
        memcpy(install->staged_data + install->staged_bytes, data, BLOCK_BYTES);
        install->staged_bytes += BLOCK_BYTES;
    }
    return 0;
}

static int meet_damage(struct install *install, uint64_t block)
{
    install->met_damage = true;
    return install->request->offer.strict
               ? fail(-EBADMSG, "block %" PRIu64 " is damaged at the source", block)
               : 0;
}

static void show_progress(struct install *install, uint64_t block)
{
    double fraction = (double)block / (double)install->replica->layout.volume_blocks;
    if (clock_ms() >= install->next_bar_ms) {
        install->next_bar_ms = clock_ms() + BAR_INTERVAL_MS;
        install->shows_bar = notice_progress("catching up", fraction);
    }
    if (install->shows_bar || clock_ms() < install->next_progress_ms)
        return;
    install->next_progress_ms = clock_ms() + PROGRESS_INTERVAL_MS;
    notice(NOTICE_INFO, "catching up: %s copied, %.0f%% of the volume compared",
           format_size(install->copied_blocks * BLOCK_BYTES).text, 100 * fraction);
}

static int take_blocks(struct install *install)
{
    int rc = 0;
    const struct write_list *list = &install->answer.blocks.list;
    const uint8_t *data = list->data;
    for (uint32_t i = 0; rc == 0 && i < list->count; i++) {
        const struct write *write = &list->writes[i];
        /* An entry is kept even without its data: it lets any other node's copy be verified. */
        if (!block_open(install->cipher, write->block, &write->entry, data, NULL))
            rc = meet_damage(install, write->block);
        if (rc == 0)
            rc = stage(install, *write, data);
        if (entry_has_data(&write->entry))
            data += BLOCK_BYTES;
        install->copied_blocks++;
    }
    return rc;
}

static int await_asked(struct install *install)
{
    int rc = peer_await_get(install->request->source, MESSAGE_GET_BLOCKS, &install->asked,
                            &install->answer);
    install->asked.count = 0;
    return rc;
}

/* Asks for the blocks that are wanted, if any, and meanwhile takes those asked for before. */
static int fetch_blocks(struct install *install)
{
    const struct install_request *request = install->request;
    bool answered = install->asked.count > 0;
    int rc = answered ? await_asked(install) : 0;
    if (rc == 0 && install->blocks.count > 0 &&
        (rc = peer_send_get(request->source, MESSAGE_GET_BLOCKS, request->ballot,
                            &install->blocks)) == 0)
        install->asked = install->blocks;
    install->blocks.count = 0;
    return rc == 0 && answered ? take_blocks(install) : rc;
}

static int fetch_all_blocks(struct install *install)
{
    int rc = fetch_blocks(install);
    return rc < 0 ? rc : fetch_blocks(install);
}

/* After a failure. A source that is stuck sending its answer would never hear why. */
static void discard_asked(struct install *install)
{
    char cause[ERROR_BYTES];
    text_copy(cause, sizeof cause, error_text());
    if (install->asked.count > 0 && await_asked(install) < 0)
        error_set("%s", cause);
}

static int want_block(struct install *install, uint64_t block)
{
    install->blocks.numbers[install->blocks.count++] = block;
    return install->blocks.count == MESSAGE_WRITES_MAX ? fetch_blocks(install) : 0;
}

static int adopt_orphans(struct install *install)
{
    struct replica *replica = install->replica;
    uint8_t *data = install->buffer + BLOCK_BYTES * TREE_LEVELS * MESSAGE_PAGES_MAX;
    struct disk_io requests[MESSAGE_WRITES_MAX];
    size_t count = 0;
    for (uint32_t i = 0; i < install->orphan_count; i++)
        count = disk_io_add(requests, count,
                            layout_data_block(&replica->layout, install->orphans[i].block),
                            data + i * BLOCK_BYTES, MESSAGE_WRITES_MAX);
    bool readable = disk_read(replica->disk, requests, count) == 0;
    int rc = 0;
    for (uint32_t i = 0; rc == 0 && i < install->orphan_count; i++, data += BLOCK_BYTES) {
        const struct write *write = &install->orphans[i];
        if (readable && !bytes_all(data, BLOCK_BYTES, 0) &&
            block_open(install->cipher, write->block, &write->entry, data, NULL))
            rc = stage(install, *write, data);
        else
            rc = want_block(install, write->block);
    }
    install->orphan_count = 0;
    return rc;
}

static int compare_pages(struct install *install, uint32_t level);

/* `theirs` and `ours` are one item of a page of `level`: an entry, or a hash laid out like one. */
static int compare_item(struct install *install, uint32_t level, struct write theirs,
                        const struct entry *ours)
{
    int rc = entry_is_lost(&theirs.entry) ? meet_damage(install, theirs.block) : 0;
    if (rc < 0 || entry_equal(&theirs.entry, ours))
        return rc;
    /* R13. Keeping an entry that may be stale would be a rollback, so the whole state is refused.
     */
    if (entry_is_lost(&theirs.entry) && entry_has_data(ours))
        return fail(-EBADMSG,
                    "the source has lost block %" PRIu64 ", and %s may hold the last good copy",
                    theirs.block, disk_name(install->replica->disk));
    if (install->vetting && (level == 0 || !entry_has_data(&theirs.entry)))
        return 0;
    if (!entry_has_data(&theirs.entry))
        return stage(install, theirs, NULL);
    if (level > 0) {
        struct get_message *below = &install->pages[level - 1];
        below->numbers[below->count++] = theirs.block / item_span(level);
        return below->count == MESSAGE_PAGES_MAX ? compare_pages(install, level - 1) : 0;
    }
    if (entry_has_data(ours))
        return want_block(install, theirs.block);
    install->orphans[install->orphan_count++] = theirs;
    return install->orphan_count == MESSAGE_WRITES_MAX ? adopt_orphans(install) : 0;
}

static int compare_page(struct install *install, struct page_id id, const uint8_t *their_page)
{
    struct entry ours[TREE_FANOUT];
    int rc = tree_read_page(install->replica->tree, id, (uint8_t *)ours);
    uint64_t end = install->replica->layout.volume_blocks;
    uint64_t block = page_first_block(id);
    for (size_t i = 0; rc == 0 && i < TREE_FANOUT && block < end; i++) {
        struct write theirs = {.block = block, .count = min_u64(item_span(id.level), end - block)};
        memcpy(theirs.entry.bytes, their_page + i * ENTRY_BYTES, ENTRY_BYTES);
        rc = compare_item(install, id.level, theirs, &ours[i]);
        block += theirs.count;
    }
    return rc;
}

/* Recurses once for each level. */
static int compare_pages(struct install *install, uint32_t level)
{
    struct get_message *get = &install->pages[level];
    if (get->count == 0)
        return 0;
    get->level = level;
    int rc = install->asked.count > 0 ? fetch_all_blocks(install) : 0;
    if (rc == 0)
        rc = peer_get(install->request->source, MESSAGE_GET_PAGES, install->request->ballot, get,
                      &install->answer);
    if (rc < 0)
        return rc;
    uint8_t *theirs = install->buffer + BLOCK_BYTES * level * MESSAGE_PAGES_MAX;
    memcpy(theirs, install->answer.pages.data, get->count * BLOCK_BYTES);
    for (uint32_t i = 0; rc == 0 && i < get->count; i++) {
        struct page_id id = {level, get->numbers[i]};
        rc = compare_page(install, id, theirs + i * BLOCK_BYTES);
        if (level == 0)
            show_progress(install, page_first_block(id));
    }
    get->count = 0;
    return rc;
}

static int copy_round(struct install *install)
{
    install->changed = false;
    install->pages[TREE_LEVELS - 1] = (struct get_message){.count = 1};
    int rc = 0;
    for (uint32_t level = TREE_LEVELS; rc == 0 && level-- > 0;)
        rc = compare_pages(install, level);
    if (rc == 0)
        rc = adopt_orphans(install);
    if (rc == 0)
        rc = fetch_all_blocks(install);
    if (rc == 0)
        rc = commit(install);
    else
        discard_asked(install);
    struct patience patience = patience_for(DISK_WAIT_MS);
    return rc < 0 ? rc : replica_settle(install->replica, &patience);
}

/* Copies until the roots agree or, where the source is damaged, until nothing differs. */
static int copy(struct install *install, bool *damaged)
{
    const struct offer *offer = &install->request->offer;
    struct state before = replica_state(install->replica);
    install->vetting = !before.partial && before.position.ballot > 0;
    int vetted = install->vetting ? copy_round(install) : 0;
    install->vetting = false;
    if (vetted < 0)
        return vetted;
    for (unsigned round = 0; round < ROUNDS_MAX; round++) {
        int rc = copy_round(install);
        if (rc < 0 || offer->rough)
            return rc;
        struct state state = replica_state(install->replica);
        bool exact = memcmp(state.root, offer->origin.root, HASH_BYTES) == 0;
        *damaged = offer->origin.damaged || install->met_damage;
        if (exact || (!install->changed && *damaged))
            return 0;
        if (!install->changed)
            return fail(-ESTALE, "the source no longer holds the state that it offered");
    }
    return fail(-EIO, "%s: does not keep what is written to it", disk_name(install->replica->disk));
}

static int copy_state(struct replica *replica, const struct install_request *request, bool *damaged)
{
    struct install *install = memory_new(sizeof *install);
    install->replica = replica;
    install->request = request;
    install->cipher = cipher_new(replica->keys);
    install->buffer = memory_buffer(BUFFER_BYTES);
    install->staged = memory_new(stage_writes_max(install) * sizeof *install->staged);
    install->staged_data = memory_map(stage_bytes_max(install));
    install->overwriting = replica_state(replica).partial;
    install->next_progress_ms = clock_ms() + PROGRESS_INTERVAL_MS;

    int rc = install->staged_data ? copy(install, damaged) : -ENOMEM;
    if (install->shows_bar)
        notice_progress("", 1);

    mutex_lock(&replica->lock);
    *request->copied_blocks += install->copied_blocks;
    mutex_unlock(&replica->lock);
    memory_unmap(install->staged_data, stage_bytes_max(install));
    free(install->staged);
    memory_unmap(install->buffer, BUFFER_BYTES);
    cipher_free(install->cipher);
    free(install);
    return rc;
}

int install_state(struct replica *replica, const struct install_request *request)
{
    const struct offer *offer = &request->offer;
    if (offer->volume_blocks != replica->layout.volume_blocks)
        return fail(-EINVAL, "%s: formatted for another size than the volume's %s",
                    disk_name(replica->disk), format_size(offer->volume_blocks * BLOCK_BYTES).text);
    struct patience patience = patience_for(DISK_WAIT_MS);
    int rc = replica_settle(replica, &patience);
    struct state state = replica_state(replica);
    struct label label = {
        offer->lineage, {request->ballot, offer->origin.position.index}, .damaged = state.damaged};
    if (rc == 0 && !member_holds_offer(&state, offer, request->ballot))
        rc = copy_state(replica, request, &label.damaged);
    patience = patience_for(DISK_WAIT_MS);
    return rc < 0 || offer->rough ? rc : replica_relabel(replica, &label, &patience);
}
