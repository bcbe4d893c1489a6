/* The giving side of a copy: answers requests for tree pages and blocks. */
#pragma once

#include "cluster/peer.h"
#include "replica/chunk.h"

struct source {
    struct replica *replica;
    /* Optional: gets a chunk's damaged blocks from elsewhere. */
    void (*borrow)(void *context, struct chunk *chunk);
    void *context;
    /* Optional: the state that was offered. Nothing is given out once a write has followed it. */
    const struct state *offered;
};

typedef int request_handler(void *context, struct peer *peer, const struct message *request);

/* A request_handler for GET_PAGES and GET_BLOCKS, whose context is a struct source. */
int source_answer(void *context, struct peer *peer, const struct message *request);

/* Asks a backup that has promised `ballot` to take on a state, passes its requests to `answer`,
 * and gives its report at the end. */
int source_offer(struct peer *peer, uint64_t ballot, const struct offer *offer,
                 request_handler *answer, void *context, struct report *report);
