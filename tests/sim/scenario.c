/* A run is a few episodes. Each starts from a healthy volume, breaks things in one of the ways that
 * the promises distinguish, and then holds the volume to what was promised for that way. */
#include <errno.h>

#include "cluster.h"
#include "cluster/peer.h"
#include "cluster/salvage.h"
#include "cluster/sealer.h"

#define SECOND_US UINT64_C(1000000)
#define COMEBACK_US (200 * SECOND_US)
#define POLL_US (SECOND_US / 5)

static int random_machine(void)
{
    return (int)random_below((uint64_t)cluster->machine_count);
}

static uint64_t a_while_from_now(void)
{
    return clock_us() + (one_in(3) ? random_below(6 * SECOND_US) : random_scale(2 * SECOND_US));
}

static void pass_time(uint64_t most_us)
{
    sleep_us(random_scale(most_us));
    disk_take_snapshot(random_machine());
}

/* Trouble that is no fault of any node, and so may strike all of them. */
static void disturb(void)
{
    int machine = random_machine();
    uint64_t until_us = a_while_from_now();
    uint64_t kind = random_below(8);
    trace("disturbance %" PRIu64 " of %d until %.6f", kind, machine, (double)until_us / 1e6);
    struct process *process = cluster->nodes[machine].process;
    if (kind == 0)
        network_partition(machine, (int)random_below(FIRST_BACKUP), until_us);
    for (int other = 0; kind == 1 && other < cluster->machine_count; other++)
        network_partition(machine, other, until_us);
    if (kind == 2)
        network_break_one();
    if (kind == 3)
        network_slow_down(machine, until_us);
    if (kind == 4 && process)
        process->paused_until_us = until_us;
    if (kind == 5)
        register_trouble_until(until_us);
    if (kind == 6)
        disk_fail_until(machine, until_us);
    /* Leaves some backups behind the others, which is when the choice of a source matters. */
    for (int other = FIRST_BACKUP; kind == 7 && other < cluster->machine_count; other++)
        for (int primary = 0, cut = one_in(2); cut && primary < FIRST_BACKUP; primary++)
            network_partition(primary, other, a_while_from_now());
}

static void tamper(int machine)
{
    uint64_t kind = random_below(cluster->nodes[machine].process ? 3 : 4);
    trace("tampering %" PRIu64 " with %d", kind, machine);
    if (kind < 2)
        disk_roll_back(machine, kind == 0);
    else if (kind == 2)
        disk_corrupt(machine);
    else
        node_format(machine);
}

static void light_fuse(int machine)
{
    struct node *node = &cluster->nodes[machine];
    node->fuse_cuts_power = one_in(2);
    if (node->process)
        node->process->fuse = random_scale(2000);
}

static void attack(int machine, bool honest_disk)
{
    uint64_t kind = random_below(6);
    if (kind < 2)
        node_kill(machine, one_in(2));
    if (kind == 2)
        light_fuse(machine);
    if (!honest_disk && (kind == 0 || kind == 3))
        tamper(machine);
    if (kind >= 4 || one_in(2)) {
        node_start(machine);
        if (one_in(3))
            light_fuse(machine);
    }
}

static void calm_down(void)
{
    trace("calm");
    network_heal();
    register_trouble_until(0);
    for (int machine = 0; machine < cluster->machine_count; machine++) {
        struct process *process = cluster->nodes[machine].process;
        disk_fail_until(machine, 0);
        if (process)
            process->fuse = process->paused_until_us = 0;
    }
}

static bool ask(int machine, enum message_type type, struct report *report)
{
    const struct config *config = &cluster->nodes[machine].config;
    struct patience patience = patience_for(FOREVER);
    struct peer *peer = NULL;
    int rc = peer_connect(&peer, machine < FIRST_BACKUP ? config->control : config->listen,
                          &cluster->keys, cluster->layout.volume_blocks, &patience);
    if (rc == 0)
        rc = peer_ask(peer, type, 0, NULL, report);
    peer_close(&peer);
    return rc == 0;
}

/* Does what a supervisor would: keeps every backup and one primary running. Returns that one. */
static int supervise(void)
{
    struct report report;
    for (int machine = 0; machine < FIRST_BACKUP; machine++)
        if (ask(machine, MESSAGE_QUERY, &report) && report.role == ROLE_REPLACED)
            node_kill(machine, false);
    for (int machine = FIRST_BACKUP; machine < cluster->machine_count; machine++)
        node_start(machine);
    if (cluster->nodes[1].process && !cluster->nodes[0].process)
        return 1;
    node_start(0);
    return 0;
}

static bool is_fully_replicated(int primary)
{
    struct report report;
    if (cluster->nodes[1 - primary].process || !cluster->nodes[primary].serving ||
        !ask(primary, MESSAGE_QUERY, &report) || report.role != ROLE_PRIMARY)
        return false;
    for (uint32_t i = 0; i < report.link_count; i++)
        if (report.links[i].standing != STANDING_STREAMING)
            return false;
    /* The primary may not have noticed yet that a backup lost power. */
    for (int machine = FIRST_BACKUP; machine < cluster->machine_count; machine++)
        if (!ask(machine, MESSAGE_QUERY, &report) || !report.state.live || !report.driven)
            return false;
    return true;
}

static bool scrubs_clean(int machine, uint64_t deadline_us)
{
    struct report before;
    struct report after = {.state.damaged = true};
    if (!ask(machine, MESSAGE_SCRUB, &before))
        return false;
    do
        sleep_us(POLL_US);
    while (ask(machine, MESSAGE_QUERY, &after) && clock_us() < deadline_us &&
           after.scrub.passes_finished <= before.scrub.passes_started);
    return clock_us() < deadline_us && !after.state.damaged &&
           after.scrub.damaged_blocks == before.scrub.damaged_blocks;
}

static bool audit(int primary, uint64_t deadline_us)
{
    struct node *node = &cluster->nodes[primary];
    node->audit_requested = true;
    signal_all(node);
    while (node->audit_requested && node->serving && clock_us() < deadline_us)
        sleep_us(POLL_US / 4);
    return !node->audit_requested && !node->failed;
}

/* Liveness: the volume must serve every block, and every disk must end up whole. */
static int await_health(bool scrub)
{
    calm_down();
    uint64_t deadline_us = clock_us() + COMEBACK_US;
    for (uint64_t busy_until_us = clock_us() + random_scale(SECOND_US); clock_us() < deadline_us;) {
        int primary = supervise();
        sleep_us(POLL_US);
        cluster->clients_idle = clock_us() >= busy_until_us;
        bool healthy = is_fully_replicated(primary) && audit(primary, deadline_us);
        for (int machine = 0; scrub && healthy && machine < cluster->machine_count; machine++)
            healthy = machine == 1 - primary || scrubs_clean(machine, deadline_us);
        if (healthy && is_fully_replicated(primary)) {
            trace("healthy");
            cluster->clients_idle = false;
            return primary;
        }
    }
    world_fail("the volume did not come back");
}

/* Promise 1. The two machines that can be the primary count as one node. */
static int suffer_up_to_f_faults(int primary)
{
    int victims[FAULTS_MAX] = {0};
    for (uint32_t i = 0; i < cluster->faults; i++)
        victims[i] = one_in(3) ? primary : random_machine();
    trace("episode: up to f faults");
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
    return await_health(true);
}

/* Promise 1 at its hardest: some backups fall behind, the primary is lost, and when it restarts it
 * is mostly those that it can reach. */
static int lose_the_primary_across_a_split(int primary)
{
    trace("episode: split");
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
        if (cluster->faults > 1 && machine == victim)
            disk_corrupt(machine);
    }
    node_start(primary);
    sleep_us(8 * SECOND_US);
    return await_health(true);
}

/* Promise 3, for a planned stop. The primary may have crashed first. */
static int stop_everything(int primary)
{
    trace("episode: planned stop");
    pass_time(2 * SECOND_US);
    uint64_t way = random_below(4);
    if (way == 0) {
        node_ask_to_stop(primary);
        node_await_exit(primary);
    } else if (way == 1) {
        node_kill(primary, one_in(2));
        struct record record;
        if (cluster->faults && one_in(2))
            seal_survivors(&(struct seal_request){&cluster->nodes[0].config, &cluster->keys, NULL},
                           &record);
    }
    bool in_turn = one_in(2);
    for (int i = 0, first = random_machine(); i < cluster->machine_count; i++) {
        int machine = (first + i) % cluster->machine_count;
        node_ask_to_stop(machine);
        if (in_turn)
            node_await_exit(machine);
        sleep_us(one_in(2) ? 0 : random_scale(SECOND_US));
    }
    for (int machine = 0; machine < cluster->machine_count; machine++) {
        node_await_exit(machine);
        disk_cut_power(machine);
    }
    for (uint32_t i = 0; way == 0 && i < cluster->faults; i++)
        tamper(random_machine());
    node_start(primary);
    return await_health(true);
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
static int cut_all_power(int primary)
{
    trace("episode: power cut");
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
    node_start(primary);
    return await_health(one_in(2));
}

static void serve_if_possible(void)
{
    calm_down();
    for (int tries = 0; tries < 10; tries++) {
        int primary = supervise();
        sleep_us(SECOND_US / 2);
        if (cluster->nodes[primary].serving && audit(primary, clock_us() + 2 * SECOND_US))
            break;
    }
}

/* Promise 2, where R6 matters. The backups fall behind one after another. In the recovery, the disk
 * of one that is being overwritten dies for so long that the copy is given up. Then the primary is
 * lost again, and perhaps the source too. */
static void interrupt_a_copy(int primary)
{
    trace("episode: interrupted copy");
    cluster->errors_allowed = true;
    cluster->clients_idle = true;
    int source = cluster->machine_count - 1;
    for (int machine = FIRST_BACKUP; machine < source; machine++) {
        network_partition(primary, machine, FOREVER);
        cluster->nodes[primary].commit_requested = true;
        signal_all(&cluster->nodes[primary]);
        sleep_us(SECOND_US / 4);
    }
    node_kill(primary, true);
    /* What the old machine sent is still on its way, and must not arrive. */
    primary = 1 - primary;
    int victim = one_in(2) ? source - 1 : FIRST_BACKUP;
    int absent = victim == FIRST_BACKUP ? source - 1 : FIRST_BACKUP;
    if (absent != victim)
        network_partition(primary, absent, FOREVER);
    node_start(primary);
    bool died = disk_await_death(victim, 1 + random_below(8), clock_us() + 15 * SECOND_US);
    node_kill(primary, true);
    if (cluster->faults > 1 && !one_in(4))
        node_kill(source, true);
    sleep_us(died ? 35 * SECOND_US : 0);
    serve_if_possible();
}

/* Promise 2: whatever is served must still be right. */
static void suffer_anything(void)
{
    trace("episode: anything");
    cluster->errors_allowed = true;
    for (uint64_t steps = 2 + random_below(14); steps > 0; steps--) {
        pass_time(3 * SECOND_US);
        uint64_t kind = random_below(12);
        for (int machine = 0; kind == 0 && machine < cluster->machine_count; machine++) {
            node_kill(machine, true);
            disk_roll_back(machine, true);
            node_start(machine);
        }
        if (kind == 1)
            node_ask_to_stop(random_machine());
        if (kind == 2 && cluster->faults > 0)
            network_redirect(cluster->machine_count - 1, FIRST_BACKUP);
        for (int from = 0; kind == 3 && from < FIRST_BACKUP; from++) {
            if (cluster->nodes[1 - from].process)
                continue;
            disk_clone(from, 1 - from);
            node_start(1 - from);
        }
        if (kind >= 4 && kind < 7)
            disturb();
        if (kind >= 7)
            attack(random_machine(), false);
    }
    serve_if_possible();
}

void scenario_run(void *unused)
{
    (void)unused;
    cluster_create();
    int primary = await_health(false);
    for (uint64_t episodes = 1 + random_below(2); episodes > 0; episodes--) {
        uint64_t kind = random_below(6);
        if (kind == 0)
            primary = stop_everything(primary);
        else if (kind == 1)
            primary = cut_all_power(primary);
        else if (kind == 2)
            primary = lose_the_primary_across_a_split(primary);
        else
            primary = suffer_up_to_f_faults(primary);
    }
    if (one_in(2))
        suffer_anything();
    else if (cluster->machine_count > FIRST_BACKUP + 1 && one_in(2))
        interrupt_a_copy(primary);
    const char *wrong = history_check();
    if (wrong)
        world_fail("%s", wrong);
}
