#include "replica/source.h"

#include <errno.h>

/* R12: what was read after a later write would be taken under an earlier position. */
static int send_unless_overtaken(const struct source *source, struct peer *peer,
                                 const struct message *answer)
{
    if (source->offered &&
        replica_state(source->replica).position.index != source->offered->position.index)
        return fail(-ESTALE, "later writes overtook its copy");
    return peer_send(peer, answer);
}

static int answer_pages(const struct source *source, struct peer *peer,
                        const struct get_message *get, struct message *answer, uint8_t *data)
{
    const struct replica *replica = source->replica;
    for (uint32_t i = 0; i < get->count; i++) {
        struct page_id id = {get->level, get->numbers[i]};
        if (id.level >= TREE_LEVELS || id.index >= layout_page_count(&replica->layout, id.level))
            return fail(-EPROTO, "asked for a page that the tree does not have");
        int rc = tree_read_page(replica->tree, id, data + i * BLOCK_BYTES);
        if (rc < 0)
            return rc;
    }
    answer->type = MESSAGE_PAGES;
    answer->pages = (struct pages_message){get->count, data};
    return send_unless_overtaken(source, peer, answer);
}

/* A damaged block is sent as it is. Whoever asked verifies every block anyway. */
static void read_blocks(const struct source *source, const struct get_message *get,
                        struct write_list *list, struct chunk *chunk, uint8_t *data)
{
    list->data = data;
    for (list->count = 0; list->count < get->count;) {
        const uint64_t *blocks = &get->numbers[list->count];
        uint32_t count = 1;
        while (count < min_u64(CHUNK_BLOCKS, get->count - list->count) &&
               blocks[count] == blocks[0] + count)
            count++;
        chunk_read(chunk, source->replica, blocks[0], count, NULL);
        if (chunk->damaged && source->borrow)
            source->borrow(source->context, chunk);
        for (uint32_t i = 0; i < count; i++) {
            list->writes[list->count++] =
                (struct write){.block = blocks[i], .count = 1, .entry = chunk->entries[i]};
            if (entry_has_data(&chunk->entries[i]))
                data = mempcpy(data, chunk->sealed + i * BLOCK_BYTES, BLOCK_BYTES);
        }
    }
}

static int answer_blocks(const struct source *source, struct peer *peer,
                         const struct get_message *get, struct message *answer, uint8_t *data)
{
    struct replica *replica = source->replica;
    struct write_list *list = &answer->blocks.list;
    struct state before = replica_state(replica);
    read_blocks(source, get, list, peer->chunk, data);
    uint64_t next = get->numbers[get->count - 1] + 1;
    if (get->with_zero_run && next < replica->layout.volume_blocks) {
        struct run run = replica_extent(replica, next, replica->layout.volume_blocks - next);
        if (run.kind == RUN_ZERO)
            list->writes[list->count++] = (struct write){.block = next, .count = run.count};
    }
    /* The state vouches for the entries, so it must have held all the while. */
    struct state after = replica_state(replica);
    before.live &= state_follows(&after, before.lineage, before.position.ballot);
    answer->type = MESSAGE_BLOCKS;
    answer->blocks.state = before;
    return send_unless_overtaken(source, peer, answer);
}

int source_answer(void *context, struct peer *peer, const struct message *request)
{
    struct message answer = {.ballot = request->ballot};
    const struct source *source = context;
    peer_need_scratch(peer, source->replica->keys);
    return request->type == MESSAGE_GET_PAGES
               ? answer_pages(source, peer, &request->get, &answer, peer->scratch)
               : answer_blocks(source, peer, &request->get, &answer, peer->scratch);
}

int source_offer(struct peer *peer, uint64_t ballot, const struct offer *offer,
                 request_handler *answer, void *context, struct report *report)
{
    struct message message = {.type = MESSAGE_INSTALL, .ballot = ballot, .offer = *offer};
    int rc = peer_send(peer, &message);
    while (rc == 0 && (rc = peer_receive(peer, &message, SLOW_REPLY_MS)) == 0) {
        if (message.type == MESSAGE_REPORT) {
            *report = message.report;
            break;
        }
        if (message.type != MESSAGE_GET_PAGES && message.type != MESSAGE_GET_BLOCKS)
            return fail(-EPROTO, "got a message of type %u during a copy", message.type);
        rc = answer(context, peer, &message);
    }
    return rc;
}
