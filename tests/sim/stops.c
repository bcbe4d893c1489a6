/* Episodes of planned stops, which are no faults as long as they exit 0 (R14, R15). */
#include <errno.h>

#include "cluster/sealer.h"
#include "scenario.h"

#define SHORT_STOP_WAIT_US (5 * SECOND_US)

static void await_all_exits(void)
{
    for (int machine = 0; machine < cluster->machine_count; machine++)
        await_exit(machine);
}

/* A short wait lets trouble outlast it at little cost. */
static void set_stop_wait(uint64_t wait_us)
{
    trace("stop-wait is %" PRIu64 " s", wait_us / SECOND_US);
    for (int machine = 0; machine < cluster->machine_count; machine++)
        cluster->nodes[machine].config.stop_wait_ms = wait_us / 1000;
}

/* Uses what is left of f on the disks of nodes that are not running. */
static void tamper_with_stopped_nodes(void)
{
    for (uint32_t i = 0; i < cluster->faults; i++) {
        int machine = random_node();
        if (!cluster->nodes[machine].process && may_fail(machine))
            tamper(machine);
    }
}

static void bar_backups_from_matchmaker(void)
{
    int rc = one_in(2) ? -ENOENT : -ETIMEDOUT;
    bool all = one_in(2);
    for (int backup = FIRST_BACKUP; backup < cluster->machine_count; backup++) {
        if (!all && one_in(2))
            continue;
        trace("no way to the matchmaker: %d", backup);
        register_bar(backup, rc);
    }
}

static void crash_primary_first(void)
{
    node_kill(cluster->home, one_in(2));
    cluster->ledger.primary_dispensable = true;
    if (cluster->faults == 0 || one_in(2))
        return;
    trace("seal");
    struct record record;
    cluster->ledger.rival_possible = true;
    seal_survivors(&(struct seal_request){&cluster->nodes[0].config, &cluster->keys}, &record);
}

/* Promise 3: every node is stopped, in any order and under load. Then disks are tampered with. */
void stop_everything(void)
{
    pass_time(2 * SECOND_US);
    uint64_t way = random_below(8);
    uint64_t trouble_end_us = clock_us() + random_below(one_in(3) ? 25 * SECOND_US : 4 * SECOND_US);
    bool outlasts = way == 3 && one_in(3);
    if (outlasts) {
        set_stop_wait(SHORT_STOP_WAIT_US);
        trouble_end_us = FOREVER;
    }
    if (way == 0)
        stop_and_await(cluster->home);
    if (way == 1 || way == 2)
        crash_primary_first();
    if (way == 3)
        disturb_matchmaker(trouble_end_us);
    if (way == 4 && cluster->faults > 0)
        hamper(random_backup(), trouble_end_us);
    if (way == 5)
        bar_backups_from_matchmaker();
    if (way == 6)
        disturb();
    bool in_turn = one_in(3);
    int step = one_in(2) ? 1 : cluster->machine_count - 1;
    for (int i = 0, first = random_machine(); i < cluster->machine_count; i++) {
        int machine = (first + i * step) % cluster->machine_count;
        node_ask_to_stop(machine);
        if (in_turn)
            await_exit(machine);
        sleep_us(one_in(3) ? 0 : random_scale(SECOND_US));
    }
    await_all_exits();
    if (outlasts)
        set_stop_wait(STOP_WAIT_US);
    for (int machine = 0; machine < cluster->machine_count; machine++)
        disk_cut_power(machine);
    if (!one_in(3))
        tamper_with_stopped_nodes();
    await_health(true);
}

static void start_stopped_nodes(void)
{
    for (int machine = 0; machine < cluster->machine_count; machine++) {
        if (machine == 1 - cluster->home || cluster->nodes[machine].process || one_in(4))
            continue;
        node_start(machine);
        if (one_in(3))
            light_signal_fuse(one_in(2) ? machine : random_node());
    }
}

/* Signals come at any step, also in recoveries and catch-ups, among trouble and up to f faults. */
void stop_at_any_step(void)
{
    if (one_in(6))
        bar_backups_from_matchmaker();
    for (uint64_t steps = 3 + random_below(12); steps > 0; steps--) {
        pass_time(3 * SECOND_US);
        int machine = random_node();
        uint64_t kind = random_below(16);
        if (kind < 3)
            node_ask_to_stop(machine);
        else if (kind < 5)
            light_signal_fuse(machine);
        else if (kind < 10)
            start_stopped_nodes();
        else if (kind < 13)
            disturb();
        else if (kind == 13)
            tamper_with_stopped_nodes();
        else if (kind == 14 && may_fail(machine))
            node_kill(machine, one_in(2));
        else if (may_fail(machine))
            node_interrupt(machine);
    }
    calm_down();
    if (one_in(2))
        await_all_exits();
    await_health(true);
}

/* A backup with a slow or full disk, or a poor link, is restarted. The primary must go on. */
void restart_a_hampered_backup(void)
{
    int backup = random_backup();
    hamper(backup, clock_us() + 4 * SECOND_US + random_below(16 * SECOND_US));
    commit(clock_us() + SECOND_US);
    pass_time(4 * SECOND_US);
    stop_and_await(backup);
    if (one_in(2) && may_fail(backup))
        replace_disk(backup);
    await_health(true);
}

/* Some backups stop and the primary writes on. It then stops or crashes, and its disk suffers. */
void stop_a_backup_then_lose_the_primary(void)
{
    int primary = cluster->home;
    commit(clock_us() + SECOND_US);
    do
        stop_and_await(random_backup());
    while (one_in(2));
    commit(clock_us() + random_scale(SECOND_US));
    pass_time(4 * SECOND_US);
    if (one_in(2))
        stop_and_await(primary);
    else
        node_kill(primary, one_in(2));
    if (one_in(2))
        damage_tree_page(primary);
    else if (!one_in(3))
        tamper(primary);
    await_health(true);
}

/* The primary's disk is lost, and backups are restarted while the new one fills over thin links. */
void stop_a_backup_during_recovery(void)
{
    int primary = cluster->home;
    fill_volume();
    pass_time(SECOND_US);
    if (one_in(4))
        stop_and_await(primary);
    else
        node_kill(primary, one_in(2));
    replace_disk(primary);
    uint64_t bytes_per_s = (16 * KIB) << random_below(5);
    uint64_t delay_us = one_in(2) ? 0 : random_below(SECOND_US / 3);
    for (int backup = FIRST_BACKUP; backup < cluster->machine_count; backup++)
        distance(backup, delay_us, bytes_per_s);
    node_start(primary);
    sleep_us(random_below(3 * SECOND_US));
    bool outlasts = one_in(2);
    if (outlasts)
        set_stop_wait(SHORT_STOP_WAIT_US);
    do
        node_ask_to_stop(random_backup());
    while (one_in(2));
    uint64_t until_us = clock_us() + (outlasts ? STOP_WAIT_US : random_below(10 * SECOND_US));
    for (int backup = FIRST_BACKUP; backup < cluster->machine_count; backup++)
        if (node_is_stopping(backup))
            block_on(cluster->nodes[backup].process, until_us);
    if (outlasts)
        set_stop_wait(STOP_WAIT_US);
    calm_down();
    await_all_exits();
    await_health(true);
}
