/* Verifies all that a node's disk holds, in the background, and has the damage rewritten. */
#pragma once

#include "replica/chunk.h"

/* Has the ranges written again from a good copy. The scrub checks for itself whether that worked.
 */
typedef int scrub_healer(void *context, const struct wants *wants, struct patience *patience);

/* R12: compares this node's root with the others', and waits while a difference is mended. */
typedef void scrub_comparer(void *context, struct patience *patience);

/* Guarded by the replica's lock. */
struct scrub {
    struct replica *replica;
    scrub_healer *heal;
    void *context;
    /* For background passes; 0 turns them off. */
    uint64_t bytes_per_s;
    struct scrub_report report;
    uint64_t due_ms;
    /* Someone is waiting for a whole new pass, at full speed. */
    bool commanded;
    struct cond wake;
    atomic_bool stopping;
    struct thread *thread;
    /* Optional. It is called at the end of each pass. */
    scrub_comparer *compare;
};

void scrub_init(struct scrub *scrub, struct replica *replica, uint64_t bytes_per_s,
                scrub_healer *heal, void *context);
int scrub_start(struct scrub *scrub);
void scrub_stop(struct scrub *scrub);

/* Lock held. Has a pass start as soon as any present one ends. */
void scrub_soon(struct scrub *scrub);

/* Lock held. Has a pass start now. */
void scrub_command(struct scrub *scrub);
