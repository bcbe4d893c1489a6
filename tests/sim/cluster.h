/* The nodes of one simulated volume, and the clients on its primaries. */
#pragma once

#include "config/config.h"
#include "primary/primary.h"
#include "store/store.h"
#include "world.h"

#include "checker.h"

/* Machines 0 and 1 can each run a primary. The backups follow. */
#define FIRST_BACKUP 2
#define RUN_BLOCKS ((size_t)8)

struct node {
    struct config config;
    /* NULL while the machine runs nothing. */
    struct process *process;
    struct primary *primary;
    size_t era;
    bool serving;
    bool failed;
    atomic_bool stop_requested;
    /* Set to have the primary read every block; it clears it when done. */
    bool audit_requested;
    /* Set to have it write a block and flush. */
    bool commit_requested;
    /* How the fuse, if lit, will kill it. */
    bool fuse_cuts_power;
};

struct cluster {
    struct keyring keys;
    struct layout layout;
    uint32_t faults;
    enum durability durability;
    int machine_count;
    struct node nodes[MACHINES];
    /* The volume's block for each of the checker's. They come in short runs, far apart. */
    uint64_t blocks[CHECKED_BLOCKS];
    bool clients_idle;
    /* More has been broken than the volume promises to survive. */
    bool errors_allowed;
    uint64_t next_value;
};

extern struct cluster *cluster;

/* cluster.c */

void cluster_create(void);
void node_format(int machine);
/* Each does nothing if the machine is not in the state to do it. */
void node_start(int machine);
void node_kill(int machine, bool cut_power);
void node_ask_to_stop(int machine);
void node_await_exit(int machine);

/* client.c. Runs on a serving primary until it is asked to stop. */
void clients_run(struct node *node);

/* scenario.c. The main function of a world. */
void scenario_run(void *unused);
