/* A connection to another node, in messages. */
#pragma once

#include "net/channel.h"
#include "protocol/message.h"

#define CONNECT_MS 3000
/* How long a node may take to answer from memory, and when it must first use its disk. */
#define REPLY_MS 10000
#define SLOW_REPLY_MS 120000

struct peer {
    struct channel *channel;
    uint64_t volume_blocks;
    /* What can cancel this connection's waits. The receiving thread sets its deadline. */
    struct patience patience;
    _Atomic uint64_t heard_ms;
    atomic_bool aborted;
    uint8_t *incoming;
    uint8_t *outgoing;
    /* For answering GET_PAGES and GET_BLOCKS. Fresh memory for each would cost more than the rest.
     */
    uint8_t *scratch;
    struct chunk *chunk;
};

/* Takes over the channel. */
struct peer *peer_new(struct channel *channel, uint64_t volume_blocks);

/* Whatever cancels `patience` cancels this and each later wait on the peer. */
int peer_connect(struct peer **peer, const char *address, const struct keyring *keys,
                 uint64_t volume_blocks, const struct patience *patience);

/* Makes `scratch`, of MESSAGE_WRITES_MAX blocks, and `chunk`, unless it has them. */
void peer_need_scratch(struct peer *peer, const struct keyring *keys);

/* Safe to call from any thread. */
void peer_abort(struct peer *peer);

/* Frees the peer and clears the pointer. */
void peer_close(struct peer **peer);

/* One thread may send while another receives. */
int peer_send(struct peer *peer, const struct message *message);

/* The message points into the peer until the next receive. A FAILURE becomes -EREMOTE, or -EBADMSG
 * if it is about damage. */
int peer_receive(struct peer *peer, struct message *message, uint64_t timeout_ms);
int peer_expect(struct peer *peer, struct message *message, enum message_type type,
                uint64_t timeout_ms);

/* Tells the peer of the failure `rc`, with this thread's error text. */
void peer_send_failure(struct peer *peer, int rc);

/* Sends a QUERY, PROMISE, SETTLE or SCRUB and reads the report. `proposer` is for PROMISE. */
int peer_ask(struct peer *peer, enum message_type type, uint64_t ballot,
             const struct identity *proposer, struct report *report);

/* Sends a GET_PAGES or GET_BLOCKS, and checks that the answer is to that question. */
int peer_get(struct peer *peer, enum message_type type, uint64_t ballot,
             const struct get_message *get, struct message *answer);

/* The two halves of peer_get(), for a caller with work to do in between. */
int peer_send_get(struct peer *peer, enum message_type type, uint64_t ballot,
                  const struct get_message *get);
int peer_await_get(struct peer *peer, enum message_type type, const struct get_message *get,
                   struct message *answer);
