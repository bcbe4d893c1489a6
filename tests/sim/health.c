/* Liveness: what a supervisor and an operator would do, and what the volume must then do. */
#include "base/text.h"
#include "scenario.h"

#define COMEBACK_US (200 * SECOND_US)
/* How long an operator watches a stop that has an excuse before sending a second signal. */
#define OPERATOR_WAIT_US (8 * SECOND_US)

/* How far a volume has got on its way back. */
enum stage {
    STAGE_DOWN,
    STAGE_SERVING,
    STAGE_REPLICATED,
    STAGE_READABLE,
    STAGE_HEALTHY
};

void await_exit(int machine)
{
    const struct process *process = cluster->nodes[machine].process;
    uint64_t impatient_us = one_in(16) ? FOREVER : clock_us() + random_scale(OPERATOR_WAIT_US);
    while (node_is_stopping(machine)) {
        judge_slow_stop(machine);
        if (clock_us() >= impatient_us && !cluster->nodes[machine].interrupted &&
            !stop_must_succeed(machine))
            node_interrupt(machine);
        block_on(process, clock_us() + SECOND_US);
    }
}

void stop_and_await(int machine)
{
    node_ask_to_stop(machine);
    await_exit(machine);
}

/* A node may refuse a disk that it cannot read, and then gets another. */
static void restart(int machine)
{
    const struct node *node = &cluster->nodes[machine];
    if (!node->process && node->refusal[0] && !node->primary && disk_has_bad_sectors(machine) &&
        strstr(node->refusal, "cannot read"))
        replace_disk(machine);
    node_start(machine);
}

/* A rival that registered a ballot and then died leaves a primary that cannot take in a backup. It
 * says so, and the operator gives it a planned restart. */
static bool asks_for_a_restart(const struct report *report)
{
    for (uint32_t i = 0; cluster->ledger.rival_possible && i < report->link_count; i++)
        if (strstr(report->links[i].problem, "until the primary is restarted"))
            return true;
    return false;
}

/* Keeps every backup and one primary running. */
static void supervise(void)
{
    struct report report;
    for (int machine = 0; machine < FIRST_BACKUP; machine++) {
        if (!ask(machine, MESSAGE_QUERY, &report) || node_is_stopping(machine))
            continue;
        if (asks_for_a_restart(&report))
            node_ask_to_stop(machine);
        if (report.role != ROLE_REPLACED)
            continue;
        judge_replacement(machine);
        node_kill(machine, false);
    }
    if (!cluster->nodes[cluster->home].process && cluster->nodes[1 - cluster->home].process)
        cluster->home = 1 - cluster->home;
    for (int machine = 0; machine < cluster->machine_count; machine++) {
        judge_slow_stop(machine);
        if (machine != 1 - cluster->home)
            restart(machine);
    }
}

static enum stage examine(bool scrub, uint64_t deadline_us)
{
    if (!cluster->nodes[cluster->home].serving)
        return STAGE_DOWN;
    if (!is_fully_replicated())
        return STAGE_SERVING;
    if (!audit(deadline_us))
        return STAGE_REPLICATED;
    if (!scrub)
        return is_fully_replicated() ? STAGE_HEALTHY : STAGE_SERVING;
    cluster->clients_idle = true;
    for (int machine = 0; machine < cluster->machine_count; machine++)
        if (machine != 1 - cluster->home && !scrubs_clean(machine, deadline_us))
            return STAGE_READABLE;
    if (!audit_every_copy(deadline_us))
        return STAGE_REPLICATED;
    return is_fully_replicated() ? STAGE_HEALTHY : STAGE_SERVING;
}

static _Noreturn void fail_to_come_back(enum stage stage)
{
    struct report report = {0};
    ask(cluster->home, MESSAGE_QUERY, &report);
    const char *why = report.problem[0] ? report.problem : cluster->nodes[cluster->home].refusal;
    for (uint32_t i = 0; !why[0] && i < report.link_count; i++)
        why = report.links[i].problem;
    if (stage == STAGE_DOWN && strstr(why, "salvage") && cluster->ledger.any_clean_exit)
        world_fail("a start needs salvage after a node exited 0: %s", why);
    if (stage == STAGE_DOWN && strstr(why, "salvage"))
        world_fail("a start needs salvage: %s", why);
    static const char *const complaints[] = {
        [STAGE_DOWN] = "no primary starts",
        [STAGE_SERVING] = "a backup does not come back",
        [STAGE_REPLICATED] = "reads or flushes do not come back",
        [STAGE_READABLE] = "a disk does not scrub clean",
    };
    world_fail("%s: %s", complaints[stage], why);
}

void await_health(bool scrub)
{
    calm_down();
    uint64_t deadline_us = clock_us() + COMEBACK_US;
    uint64_t busy_until_us = clock_us() + random_scale(SECOND_US);
    while (!cluster->errors_allowed) {
        supervise();
        sleep_us(POLL_US);
        cluster->clients_idle |= clock_us() >= busy_until_us;
        bool last = clock_us() >= deadline_us;
        enum stage stage = examine(scrub, max_u64(deadline_us, clock_us() + 20 * SECOND_US));
        if (cluster->errors_allowed)
            break;
        if (stage == STAGE_HEALTHY) {
            trace("healthy");
            ledger_clear();
            cluster->clients_idle = false;
            return;
        }
        if (last)
            fail_to_come_back(stage);
    }
    serve_if_possible();
}

void serve_if_possible(void)
{
    calm_down();
    for (int tries = 0; tries < 10; tries++) {
        supervise();
        sleep_us(SECOND_US / 2);
        const struct node *node = &cluster->nodes[cluster->home];
        if (!node->serving)
            continue;
        audit(clock_us() + 2 * SECOND_US);
        if (!node->audit_requested && !node->failed)
            break;
    }
}
