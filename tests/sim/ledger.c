/* The count of faults, and the verdict on each exit and each replaced primary. A planned stop that
 * exits 0 is no fault. Beyond f faults, only the history is still checked. */
#include "cluster.h"

/* How long a node may go on acting on trouble that has ended. */
#define AFTERMATH_US (10 * SECOND_US)
#define PROMPT_STOP_US (STOP_WAIT_US / 2)
#define LONGEST_STOP_US (STOP_WAIT_US + 150 * SECOND_US)

static bool ended_within(uint64_t end_us, uint64_t span_us)
{
    return end_us != 0 && (end_us >= clock_us() || clock_us() - end_us < span_us);
}

/* The two machines that can be the primary count as one node. */
static bool is_faulty(int machine)
{
    if (machine < FIRST_BACKUP)
        return cluster->nodes[0].fault != FAULT_NONE || cluster->nodes[1].fault != FAULT_NONE;
    return cluster->nodes[machine].fault != FAULT_NONE;
}

static uint32_t count_faults(void)
{
    uint32_t count = 0;
    for (int machine = FIRST_BACKUP - 1; machine < cluster->machine_count; machine++)
        count += is_faulty(machine);
    return count;
}

bool may_fail(int machine)
{
    return count_faults() + !is_faulty(machine) <= cluster->faults;
}

void note_fault(int machine, enum fault fault)
{
    if (fault > cluster->nodes[machine].fault)
        cluster->nodes[machine].fault = fault;
    /* A volume with no backups is anchored, and so survives all that leaves its disk honest. */
    bool survivable = cluster->faults ? count_faults() <= cluster->faults : fault == FAULT_EXIT;
    if (!survivable && !cluster->errors_allowed)
        trace("more than f faults");
    cluster->errors_allowed |= !survivable;
}

void note_trouble(uint64_t until_us)
{
    cluster->ledger.trouble_end_us = max_u64(cluster->ledger.trouble_end_us, until_us);
}

void judge_replacement(int machine)
{
    struct node *node = &cluster->nodes[machine];
    if (!node->stop_requested && !cluster->errors_allowed && !cluster->ledger.rival_possible)
        world_fail("a working primary was replaced, and nobody started another");
    node->failed = true;
}

static bool lacks_a_way_to_the_record(int machine)
{
    const struct node *primary = &cluster->nodes[cluster->home];
    return register_is_barred(machine) &&
           (!primary->serving || primary->stop_requested || cluster->ledger.rival_possible ||
            primary->started_us > cluster->nodes[machine].asked_us ||
            ended_within(cluster->ledger.trouble_end_us, AFTERMATH_US));
}

static bool disk_hinders_exit(int machine)
{
    const struct node *node = &cluster->nodes[machine];
    uint64_t end_us = disk_trouble_end_us(machine);
    return end_us > (node->stop_requested ? node->asked_us : node->started_us) &&
           ended_within(end_us, AFTERMATH_US);
}

bool stop_must_succeed(int machine)
{
    const struct node *node = &cluster->nodes[machine];
    const struct ledger *ledger = &cluster->ledger;
    for (int other = 0; other < cluster->machine_count; other++)
        if (cluster->nodes[other].ended_badly &&
            !(other < FIRST_BACKUP && ledger->primary_dispensable))
            return false;
    bool may_be_replaced = machine < FIRST_BACKUP && ledger->rival_possible;
    return !cluster->errors_allowed && !node->interrupted && !may_be_replaced &&
           node->fault != FAULT_DISK && !disk_hinders_exit(machine) &&
           !lacks_a_way_to_the_record(machine);
}

static bool has_had_time_to_stop(int machine)
{
    const struct ledger *ledger = &cluster->ledger;
    uint64_t calm_us = max_u64(ledger->trouble_end_us, ledger->return_us);
    return !ended_within(max_u64(calm_us, cluster->nodes[machine].asked_us), PROMPT_STOP_US);
}

void judge_slow_stop(int machine)
{
    if (!node_is_stopping(machine))
        return;
    if (has_had_time_to_stop(machine) && stop_must_succeed(machine))
        world_fail("a stop lasts although nothing is wrong: node %d", machine);
    if (clock_us() > cluster->nodes[machine].asked_us + LONGEST_STOP_US)
        world_fail("a stop outlasts stop-wait: node %d", machine);
}

static void judge_failed_stop(int machine)
{
    const struct node *node = &cluster->nodes[machine];
    if (!stop_must_succeed(machine) || ended_within(cluster->ledger.return_us, AFTERMATH_US))
        return;
    if (cluster->ledger.trouble_end_us < node->asked_us || has_had_time_to_stop(machine))
        world_fail("a stop fails although nothing is wrong: node %d: %s", machine, error_text());
    if (clock_us() + SECOND_US < node->asked_us + node->config.stop_wait_ms * 1000)
        world_fail("a stop gives up before stop-wait: node %d: %s", machine, error_text());
}

void judge_exit(int machine, int rc)
{
    struct node *node = &cluster->nodes[machine];
    if (rc < 0 && node->stop_requested)
        judge_failed_stop(machine);
    /* A start that runs out of patience in the midst of trouble may have been made a member. */
    bool gave_up = machine < FIRST_BACKUP && !node->stop_requested && node->primary &&
                   cluster->ledger.trouble_end_us > node->started_us;
    node->ended_badly = rc < 0;
    cluster->ledger.any_clean_exit |= rc == 0 && node->stop_requested;
    if (rc < 0 || gave_up || disk_hinders_exit(machine))
        note_fault(machine, FAULT_EXIT);
}

void ledger_clear(void)
{
    const struct ledger *ledger = &cluster->ledger;
    bool all_sound = count_faults() == 0 && !ledger->rival_possible;
    for (size_t i = 0; all_sound && i < ledger->stopped_era_count; i++)
        history_note_clean_stop(ledger->stopped_eras[i]);
    cluster->ledger = (struct ledger){0};
    cluster->errors_allowed = false;
    for (int machine = 0; machine < cluster->machine_count; machine++) {
        cluster->nodes[machine].fault = FAULT_NONE;
        cluster->nodes[machine].ended_badly = false;
        /* A bad sector that a scrub has left lies under nothing that is in use. */
        disk_clear_bad_sectors(machine);
        register_bar(machine, 0);
    }
}
