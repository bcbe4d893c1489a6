/* Episodes in which backups leave and join while the clients go on (R12, R15, R16). */
#include "scenario.h"

#define JOIN_US (150 * SECOND_US)
#define FLUSH_US (20 * SECOND_US)

static void demand_commit(void)
{
    if (!commit(clock_us() + FLUSH_US) && !cluster->errors_allowed &&
        !cluster->nodes[cluster->home].failed)
        world_fail("a flush hangs although f backups follow");
}

/* A log holds only a few blocks here, so the link must carry the whole volume in about the time
 * that the writes take to fill one. */
static uint64_t rate_above_writes(uint64_t interval_us)
{
    uint64_t log_blocks = cluster->nodes[0].config.log_bytes / BLOCK_BYTES;
    uint64_t written_per_s = BLOCK_BYTES * SECOND_US / interval_us;
    return written_per_s * 2 * CHECKED_BLOCKS / log_blocks * (1 + random_below(4));
}

/* A distant backup is restarted, and must join while a client writes and flushes steadily. */
void join_from_afar(void)
{
    int backup = random_backup();
    struct node *primary = &cluster->nodes[cluster->home];
    if (one_in(2))
        fill_volume();
    pass_time(2 * SECOND_US);
    cluster->clients_idle = true;
    if (one_in(3))
        node_kill(backup, one_in(2));
    else
        stop_and_await(backup);
    if (one_in(3))
        replace_disk(backup);
    uint64_t delay_us = 1 + random_below(SECOND_US / 3);
    uint64_t interval_us = max_u64(delay_us, SECOND_US / 10);
    distance(backup, delay_us, one_in(2) ? 0 : rate_above_writes(interval_us));
    node_start(backup);
    uint64_t deadline_us = clock_us() + JOIN_US;
    for (uint64_t writes = 1; writes % 4 != 0 || !is_fully_replicated(); writes++) {
        if (clock_us() >= deadline_us)
            world_fail("a backup does not join, though its link is faster than the writes");
        primary->commit_requested = true;
        signal_all(primary);
        sleep_us(interval_us);
    }
    demand_commit();
    await_health(true);
}

/* A backup that is not needed fails or comes back, perhaps while the record cannot be changed. */
void lose_a_spare(void)
{
    int spare = random_backup();
    pass_time(SECOND_US);
    if (cluster->durability != DURABILITY_ANCHORED && !one_in(4))
        disturb_matchmaker(FOREVER);
    uint64_t way = random_below(4);
    if (way == 0)
        node_ask_to_stop(spare);
    else if (way == 1)
        hamper(spare, FOREVER);
    else
        node_kill(spare, one_in(2));
    for (int round = 0; round < 4; round++) {
        sleep_us(random_below(3 * SECOND_US));
        demand_commit();
        if (one_in(4))
            node_start(spare);
    }
    await_health(true);
}

static void await_first_install(int backup, uint64_t deadline_us)
{
    struct report report = {0};
    while (clock_us() < deadline_us && !(report.state.live && !report.state.partial)) {
        sleep_us(POLL_US / 2);
        ask(backup, MESSAGE_QUERY, &report);
    }
}

/* A backup is still copying when a new primary activates without it and takes writes. That primary
 * may crash as the copy ends, so that the next one has to judge what the backup holds. */
void outlast_an_activation(void)
{
    int primary = cluster->home;
    int straggler = random_backup();
    stop_and_await(straggler);
    fill_volume();
    stop_and_await(primary);
    if (cluster->faults > 1)
        replace_disk(straggler);
    cluster->clients_idle = true;
    distance(straggler, random_below(SECOND_US / 4), (64 * KIB) << random_below(3));
    node_start(straggler);
    sleep_us(POLL_US);
    node_start(primary);
    uint64_t deadline_us = clock_us() + 20 * SECOND_US;
    while (!cluster->nodes[primary].serving && cluster->nodes[primary].process &&
           clock_us() < deadline_us)
        sleep_us(POLL_US / 4);
    ask_everyone();
    bool cut = one_in(2);
    for (int backup = FIRST_BACKUP; cut && backup < cluster->machine_count; backup++)
        if (backup != straggler)
            network_partition(primary, backup, FOREVER);
    cluster->clients_idle = false;
    signal_all(&cluster->nodes[primary]);
    await_first_install(straggler, deadline_us);
    if (!one_in(4) && may_fail(primary))
        node_kill(primary, one_in(2));
    await_health(true);
}
