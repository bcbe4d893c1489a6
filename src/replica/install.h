/* The taking side of a copy: makes this node's state the peer's, by comparing trees from the root
 * and moving only what differs. */
#pragma once

#include "cluster/peer.h"
#include "replica/replica.h"

struct install_request {
    struct peer *source;
    uint64_t ballot;
    struct offer offer;

    /* Grows by the blocks that crossed the network. */
    uint64_t *copied_blocks;
};

/* Unless the offer is rough, leaves the replica live and checkpointed at the offer's index, in
 * `ballot`. Nobody else may append meanwhile. A difference that fits in the log is fetched whole
 * before anything changes, so losing the source then leaves the old state intact. A strict offer of
 * a damaged state fails with -EBADMSG. */
int install_state(struct replica *replica, const struct install_request *request);
