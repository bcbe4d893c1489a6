/* What backup.c, which starts and stops a backup, shares with follower.c, which answers for it. */
#pragma once

#include "cluster/server.h"
#include "replica/scrub.h"

/* A proposer that has been silent for this long is taken to be gone. */
#define DRIVER_SILENCE_MS 3000

struct backup {
    const struct config *config;
    struct identity identity;
    struct replica replica;
    struct scrub scrub;
    struct server *server;

    /* Guarded by the replica's lock. */
    struct promise promise;
    /* The one connection that may change the state: the last to be given the promise. */
    struct peer *driver;
    struct cond changed;
    uint64_t copied_blocks;
    struct wants wants;
    bool wants_sent;
    uint64_t answered_wants;
    bool stopping;
    /* The primary's last message had us checkpoint all that it had written. */
    bool caught_up;
};

/* Lock held. */
bool backup_is_driven(const struct backup *backup);

/* The server's and the scrub's callbacks. The context is the backup. */
int follower_handle(void *context, struct peer *peer, const struct message *request);
void follower_leave(void *context, struct peer *peer);
int follower_heal(void *context, const struct wants *wants, struct patience *patience);
