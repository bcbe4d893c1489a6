#include "cluster.h"

#include <stdio.h>

#include "backup/backup.h"
#include "crypto/random.h"
#include "primary/primary_private.h"

struct cluster *cluster;

static void exit_process(struct node *node, bool cut_power)
{
    struct process *process = node->process;
    node->process = NULL;
    node->serving = false;
    disk_release(process);
    network_release(process, !cut_power);
    if (cut_power)
        disk_cut_power(process->machine);
    process_end(process);
}

static void run_backup(void *argument)
{
    struct node *node = argument;
    struct backup *backup;
    int rc = backup_start(&backup, &node->config, &cluster->keys);
    while (rc == 0 && !node->stop_requested)
        block_on(node, FOREVER);
    if (rc == 0)
        rc = backup_stop(backup, &(struct patience){FOREVER});
    trace("backup exits: %s", rc < 0 ? error_text() : "cleanly");
    exit_process(node, false);
}

static void run_primary(void *argument)
{
    struct node *node = argument;
    struct patience patience = patience_until(&node->stop_requested, FOREVER);
    int rc = primary_open(&node->primary, &node->config, &cluster->keys, &patience);
    if (rc == 0 && primary_start(node->primary) == 0) {
        /* The one thing taken from inside: which of two primaries came later. */
        node->era = history_begin_era(node->primary->quorum.configuration.ballot);
        node->serving = true;
        clients_run(node);
        node->serving = false;
    } else {
        trace("primary does not start: %s", error_text());
    }
    if (node->primary && primary_close(node->primary, &(struct patience){FOREVER}) < 0)
        trace("primary exits: %s", error_text());
    exit_process(node, false);
}

void node_start(int machine)
{
    struct node *node = &cluster->nodes[machine];
    if (node->process)
        return;
    trace("start %d", machine);
    node->primary = NULL;
    node->stop_requested = node->audit_requested = node->commit_requested = node->failed = false;
    node->process = process_start(machine, machine < FIRST_BACKUP ? run_primary : run_backup, node);
}

void node_kill(int machine, bool cut_power)
{
    trace("%s %d", cut_power ? "cut the power of" : "kill", machine);
    if (cluster->nodes[machine].process)
        exit_process(&cluster->nodes[machine], cut_power);
    else if (cut_power)
        disk_cut_power(machine);
}

static void blow_fuse(struct process *process)
{
    node_kill(process->machine, cluster->nodes[process->machine].fuse_cuts_power);
}

void node_ask_to_stop(int machine)
{
    trace("stop %d", machine);
    cluster->nodes[machine].stop_requested = true;
    signal_all(&cluster->nodes[machine]);
}

void node_await_exit(int machine)
{
    uint64_t deadline_us = clock_us() + 200000000;
    const struct process *process = cluster->nodes[machine].process;
    while (process && !process->dead) {
        if (clock_us() >= deadline_us)
            world_fail("node %d does not stop", machine);
        block_on(process, deadline_us);
    }
}

void node_format(int machine)
{
    struct disk *disk;
    disk_erase(machine);
    disk_fail_until(machine, 0);
    disk_open(&disk, cluster->nodes[machine].config.disk, DIRECT_OFF);
    ensure(store_format(disk, &cluster->keys, &cluster->layout) == 0);
    disk_close(disk);
}

/* Runs that straddle page boundaries of each level, in more pages than the least cache holds. */
static void scatter_blocks(void)
{
    uint64_t runs = CHECKED_BLOCKS / RUN_BLOCKS;
    uint64_t stride = cluster->layout.volume_blocks / runs;
    for (uint64_t run = 0; run < runs; run++) {
        uint64_t first = run * stride + RUN_BLOCKS + random_below(stride - 3 * RUN_BLOCKS);
        uint64_t span = page_span((uint32_t)random_below(3));
        if (one_in(2) && first / span * span > run * stride + RUN_BLOCKS)
            first = first / span * span - random_below(RUN_BLOCKS);
        if (run + 1 == runs && one_in(2))
            first = cluster->layout.volume_blocks - RUN_BLOCKS;
        for (uint64_t i = 0; i < RUN_BLOCKS; i++)
            cluster->blocks[run * RUN_BLOCKS + i] = first + i;
    }
}

static void configure_node(int machine, uint64_t log_bytes)
{
    struct config *config = &cluster->nodes[machine].config;
    config_defaults(config);
    config->size_bytes = cluster->layout.volume_blocks * BLOCK_BYTES;
    config->log_bytes = log_bytes;
    config->cache_bytes = one_in(2) ? 0 : 128 * BLOCK_BYTES;
    config->wait_ms = one_in(4) ? 2000 : FOREVER;
    config->scrub_bytes_per_s = one_in(2) ? 64 * KIB : 64 * MIB;
    snprintf(config->disk, sizeof config->disk, "%d", machine);
    snprintf(config->listen, sizeof config->listen, "%d:1", machine);
    snprintf(config->control, sizeof config->control, "%d:2", machine);
    for (int backup = FIRST_BACKUP; backup < cluster->machine_count; backup++)
        snprintf(config->backups.addresses[config->backups.count++], ADDRESS_BYTES, "%d:1", backup);
}

void cluster_create(void)
{
    static const uint32_t faults[] = {0, 1, 1, 1, 2, 2};
    static const uint64_t sizes[] = {1000, 40000, 5000000};
    cluster = world_alloc(sizeof *cluster);
    cluster->faults = faults[random_below(COUNT_OF(faults))];
    uint32_t backups = cluster->faults + (uint32_t)random_below(cluster->faults + 1);
    cluster->machine_count = FIRST_BACKUP + (int)backups;
    cluster->durability =
        cluster->faults ? (enum durability)random_below(DURABILITY_COUNT) : DURABILITY_ANCHORED;
    cluster->layout = (struct layout){sizes[random_below(COUNT_OF(sizes))],
                                      JOURNAL_BLOCKS_MIN << (one_in(6) ? 3 : random_below(2))};
    uint8_t key[KEY_BYTES];
    random_bytes(key, sizeof key);
    keyring_derive(&cluster->keys, key);
    scatter_blocks();
    trace("f=%u, %u backups, %s, %" PRIu64 " blocks", cluster->faults, backups,
          durability_names[cluster->durability], cluster->layout.volume_blocks);

    on_fuse = blow_fuse;
    history_reset();
    disks_reset(layout_disk_blocks(&cluster->layout));
    network_reset();
    register_reset();
    uint64_t log_bytes = (16 * BLOCK_BYTES) << random_below(3);
    for (int machine = 0; machine < cluster->machine_count; machine++) {
        configure_node(machine, log_bytes);
        node_format(machine);
        disk_take_snapshot(machine);
    }
    struct registry registry;
    struct record record = record_for_new_volume(cluster->layout.volume_blocks, cluster->faults,
                                                 cluster->durability, random_u64());
    ensure(registry_open(&registry, &cluster->nodes[0].config, &cluster->keys) == 0);
    ensure(registry_create(&registry, &record, false) == 0);
}
