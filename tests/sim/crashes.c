/* Episodes in which nodes crash. */
#include "cluster/salvage.h"
#include "scenario.h"

/* Promise 1. The two machines that can be the primary count as one node. */
void suffer_up_to_f_faults(void)
{
    int primary = cluster->home;
    int victims[FAULTS_MAX] = {0};
    for (uint32_t i = 0; i < cluster->faults; i++)
        victims[i] = one_in(3) ? primary : random_machine();
    for (uint64_t steps = 2 + random_below(14); steps > 0; steps--) {
        pass_time(4 * SECOND_US);
        int victim = cluster->faults ? victims[random_below(cluster->faults)] : primary;
        if (cluster->faults && victim < FIRST_BACKUP)
            victim = one_in(4) ? 1 - primary : primary;
        if (one_in(2))
            disturb();
        else
            attack(victim, cluster->faults == 0);
    }
    pass_time(4 * SECOND_US);
    await_health(true);
}

/* Promise 1 at its hardest: some backups fall behind, the primary is lost, and when it restarts it
 * is mostly those that it can reach. */
void lose_the_primary_across_a_split(void)
{
    int primary = cluster->home;
    bool behind[MACHINES] = {0};
    for (int machine = FIRST_BACKUP; machine < cluster->machine_count; machine++) {
        behind[machine] = one_in(2);
        if (behind[machine])
            network_partition(primary, machine, clock_us() + 2 * SECOND_US);
    }
    sleep_us(random_below(SECOND_US));
    node_kill(primary, true);
    if (cluster->faults > 0)
        tamper(primary);
    int victim = random_machine();
    for (int machine = FIRST_BACKUP; machine < cluster->machine_count; machine++) {
        bool reachable = behind[machine] || one_in(2);
        network_partition(primary, machine, reachable ? 0 : clock_us() + 8 * SECOND_US);
        if (cluster->faults > 1 && machine == victim) {
            note_fault(machine, FAULT_DISK);
            disk_corrupt(machine);
        }
    }
    node_start(primary);
    note_trouble(clock_us() + 8 * SECOND_US);
    for (int polls = 0; polls < 40 && !cluster->nodes[primary].serving; polls++)
        sleep_us(POLL_US);
    pass_time(4 * SECOND_US);
    await_health(true);
}

/* A second primary starts while the first is paused or cut off from some backups. Then the first
 * goes on, and may find a backup that it could take in. Only one of them may complete flushes. */
void start_a_rival(void)
{
    int old = cluster->home;
    int rival = 1 - old;
    pass_time(SECOND_US);
    uint64_t until_us = clock_us() + random_below(5 * SECOND_US);
    if (one_in(3))
        cluster->nodes[old].process->paused_until_us = until_us;
    for (int backup = FIRST_BACKUP; backup < cluster->machine_count; backup++) {
        if (!one_in(3))
            network_partition(old, backup, one_in(2) ? until_us : a_while_from_now());
        if (one_in(4))
            network_partition(rival, backup, a_while_from_now());
    }
    note_trouble(clock_us() + 6 * SECOND_US);
    note_fault(rival, FAULT_DISK);
    node_start(rival);
    for (uint64_t steps = random_below(4); steps > 0; steps--) {
        pass_time(3 * SECOND_US);
        int backup = random_backup();
        if (one_in(2))
            disturb();
        else if (may_fail(backup))
            attack(backup, true);
    }
    sleep_us(until_us > clock_us() ? until_us - clock_us() : 0);
    pass_time(2 * SECOND_US);
    await_health(true);
}

/* As the runbook says: look at every disk, and salvage the furthest. */
static void salvage_furthest(void)
{
    struct salvage_report report;
    struct config *best = NULL;
    struct position furthest = {0};
    for (int machine = 0; machine < cluster->machine_count; machine++) {
        struct config *config = &cluster->nodes[machine].config;
        ensure(salvage_run(config, &cluster->keys, NULL, &report) == 0);
        if (!report.state.partial && position_before(furthest, report.state.position)) {
            furthest = report.state.position;
            best = config;
        }
    }
    if (!best)
        world_fail("no disk can be salvaged");
    trace("salvage %s", best->disk);
    best->accept_rollback = true;
    if (salvage_run(best, &cluster->keys, NULL, &report) < 0)
        world_fail("salvage fails: %s", error_text());
    best->accept_rollback = false;
    if (cluster->durability == DURABILITY_REPLICAS)
        history_forgive_last_flushes();
}

/* Promise 3, for a power cut, which may come while a node is catching up. */
void cut_all_power(void)
{
    int primary = cluster->home;
    int victim = one_in(2) ? primary : random_machine();
    for (uint64_t steps = random_below(4); steps > 0; steps--) {
        pass_time(2 * SECOND_US);
        if (one_in(2) || victim == 1 - primary)
            disturb();
        else
            attack(victim, true);
    }
    light_fuse(victim);
    const struct process *process = cluster->nodes[victim].process;
    block_on(process, clock_us() + random_scale(2 * SECOND_US));
    for (int machine = 0; machine < cluster->machine_count; machine++)
        node_kill(machine, true);
    calm_down();
    if (cluster->durability != DURABILITY_ANCHORED)
        salvage_furthest();
    ledger_clear();
    node_start(primary);
    await_health(one_in(2));
}
