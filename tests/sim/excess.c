/* Episodes with more than f faults, after which the volume may refuse but must never lie. */
#include "scenario.h"

/* Promise 2, where R6 matters. The backups fall behind one after another. In the recovery, the disk
 * of one that is being overwritten dies for so long that the copy is given up. Then the primary is
 * lost again, and perhaps the source too. */
void interrupt_a_copy(void)
{
    int primary = cluster->home;
    cluster->errors_allowed = true;
    cluster->clients_idle = true;
    int source = cluster->machine_count - 1;
    for (int machine = FIRST_BACKUP; machine < source; machine++) {
        network_partition(primary, machine, FOREVER);
        commit(clock_us() + SECOND_US / 4);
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

/* A primary is replaced while it is cut off. Its successor is then lost, and the backups come back
 * blank, so that only the record can tell the first primary that it must not go on. */
void outlive_a_successor(void)
{
    int rival = 1 - cluster->home;
    cluster->errors_allowed = true;
    for (int backup = FIRST_BACKUP; backup < cluster->machine_count; backup++)
        network_partition(cluster->home, backup, FOREVER);
    node_start(rival);
    sleep_us(SECOND_US / 2 + random_below(2 * SECOND_US));
    node_kill(rival, true);
    for (int backup = FIRST_BACKUP; backup < cluster->machine_count; backup++) {
        node_kill(backup, false);
        replace_disk(backup);
        node_start(backup);
    }
    calm_down();
    commit(clock_us() + 3 * SECOND_US);
    serve_if_possible();
}

/* Promise 2: whatever is served must still be right. */
void suffer_anything(void)
{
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
