#include "protocol/starting.h"

#define PAUSE_MIN_MS 20
#define PAUSE_MAX_MS 1000
#define ACTIVATE_PAUSE_MS 500

void starting_begin(struct starting *starting, enum start_purpose purpose, uint64_t wait_ms,
                    uint64_t now_ms)
{
    *starting = (struct starting){.purpose = purpose,
                                  .wait_ms = wait_ms,
                                  .deadline_ms = add_saturating(now_ms, wait_ms),
                                  .pause_ms = PAUSE_MIN_MS};
}

static struct start_action go(enum start_step step)
{
    return (struct start_action){step};
}

static struct start_action refuse(enum start_obstacle obstacle)
{
    return (struct start_action){START_REFUSE, 0, obstacle};
}

/* Looks again after a pause, if waiting is worth it for this purpose. */
static struct start_action set_back(struct starting *starting, const struct start_event *event,
                                    enum start_obstacle obstacle)
{
    bool hopeless = obstacle == OBSTACLE_NO_STATE && event->outlook->all_heard;
    if (starting->purpose == START_TO_FORESEE && !hopeless)
        return go(START_DONE);
    if (event->now_ms >= starting->deadline_ms ||
        (starting->purpose == START_TO_SEAL && obstacle != OBSTACLE_PRIMARY_HEARD))
        return refuse(obstacle);
    uint64_t pause_ms = min_u64(starting->pause_ms, starting->deadline_ms - event->now_ms);
    starting->pause_ms = min_u64(2 * starting->pause_ms, PAUSE_MAX_MS);
    return (struct start_action){START_LOOK, pause_ms, obstacle};
}

static bool is_spoiled(const struct starting *starting, const struct identity *node)
{
    for (size_t i = 0; i < min_u64(starting->spoiled_count, COUNT_OF(starting->spoiled)); i++)
        if (identity_equal(&starting->spoiled[i], node))
            return true;
    return false;
}

/* R4. The offer is strict unless its state was chosen in spite of damage. */
static bool elect(struct starting *starting, const struct start_event *event)
{
    const struct record *record = event->record;
    struct outlook *outlook = event->outlook;
    for (size_t i = 0; i < outlook->vote_count; i++)
        outlook->votes[i].spoiled = is_spoiled(starting, &outlook->votes[i].identity);
    starting->source =
        election_choose(record, outlook->votes, outlook->vote_count, outlook->all_heard);
    if (starting->source == NO_SOURCE)
        return false;
    const struct vote *chosen = &outlook->votes[starting->source];
    starting->source_identity = chosen->identity;
    starting->offer = (struct offer){record->lineage, record->volume_blocks, chosen->state,
                                     .strict = !chosen->spoiled};
    if (!election_floor(record, outlook->votes, outlook->vote_count, &starting->floor))
        starting->floor = chosen->state.position;
    return true;
}

/* R15: no ballot is taken unless all that follows can succeed. */
static struct start_action after_look(struct starting *starting, const struct start_event *event)
{
    const struct record *record = event->record;
    const struct outlook *outlook = event->outlook;
    bool sealing = starting->purpose == START_TO_SEAL;
    if (sealing && outlook->primary_heard && (!record->sealed || record->yielding))
        return set_back(starting, event, OBSTACLE_PRIMARY_HEARD);
    if (sealing && record->sealed)
        return go(record->yielding ? START_DONE : START_RELEASE);
    /* Ballots come only from the record, so no node can have seen one that the record has not. */
    if (outlook->highest_ballot > record->ballot)
        return refuse(OBSTACLE_RECORD_ROLLED_BACK);
    if (!elect(starting, event))
        return set_back(starting, event, OBSTACLE_NO_STATE);

    if (!sealing && outlook->usable_backups < record->faults)
        return set_back(starting, event, OBSTACLE_TOO_FEW_BACKUPS);
    return go(starting->purpose == START_TO_FORESEE ? START_DONE : START_REGISTER);
}

/* R13: the next choice avoids this source, and takes it again only if nothing sound is left. */
static struct start_action after_damage(struct starting *starting, const struct start_event *event)
{
    if (!starting->offer.strict)
        return set_back(starting, event, OBSTACLE_LAST_COPY);
    starting->spoiled[starting->spoiled_count++ % COUNT_OF(starting->spoiled)] =
        starting->source_identity;
    return go(START_LOOK);
}

/* R7 and R16: f backups must hold the state, and a copy that is under way is never cut off. */
static struct start_action after_install(struct starting *starting, const struct start_event *event)
{
    if (event->installed >= event->record->faults) {
        starting->step_end_ms = min_u64(starting->step_end_ms, event->now_ms + STRAGGLER_MS);
        if (event->installing && event->now_ms < starting->step_end_ms)
            return go(START_INSTALL);
        starting->step_end_ms = add_saturating(event->now_ms, starting->wait_ms);
        return go(START_ACTIVATE);
    }
    if (!event->installing && event->outcome == OUTCOME_DAMAGE)
        return after_damage(starting, event);
    if (!event->installing && event->now_ms >= starting->deadline_ms)
        return refuse(OBSTACLE_TOO_FEW_INSTALLED);
    return go(START_INSTALL);
}

static struct start_action after_success(struct starting *starting, const struct start_event *event)
{
    bool sealing = starting->purpose == START_TO_SEAL;
    switch (starting->step) {
    case START_LOOK:
        return after_look(starting, event);
    case START_REGISTER:
        return go(sealing && event->record->sealed ? START_DONE : START_CANVASS);
    case START_CANVASS:
        if (!elect(starting, event))
            return set_back(starting, event, OBSTACLE_NO_STATE);
        /* R14: the seal comes before any copy, which could take longer than a stop may. */
        return go(sealing ? START_SEAL : START_TAKE);
    case START_TAKE:
        starting->step_end_ms = UINT64_MAX;
        return go(START_INSTALL);
    case START_SEAL:
        return go(START_SPREAD);
    default:
        return go(START_DONE);
    }
}

static struct start_action decide(struct starting *starting, const struct start_event *event)
{
    enum start_step step = starting->step;
    if (step == START_SPREAD || step == START_RELEASE)
        return go(step == START_SPREAD ? START_RELEASE : START_DONE);
    if (event->outcome == OUTCOME_FATAL)
        return refuse(OBSTACLE_STEP);
    if (event->outcome == OUTCOME_OUTBID)
        return set_back(starting, event, OBSTACLE_STEP);
    if (step == START_INSTALL)
        return after_install(starting, event);
    if (event->outcome == OUTCOME_DONE)
        return after_success(starting, event);
    if (event->outcome == OUTCOME_DAMAGE)
        return after_damage(starting, event);
    /* The swap may have happened, and only asking again can tell. */
    if (step == START_ACTIVATE && event->now_ms < starting->step_end_ms)
        return (struct start_action){START_ACTIVATE, ACTIVATE_PAUSE_MS, OBSTACLE_STEP};
    return step == START_ACTIVATE ? refuse(OBSTACLE_STEP)
                                  : set_back(starting, event, OBSTACLE_STEP);
}

struct start_action starting_step(struct starting *starting, const struct start_event *event)
{
    if (event->progressed)
        starting->deadline_ms = add_saturating(event->now_ms, starting->wait_ms);
    struct start_action action = decide(starting, event);
    starting->step = action.step;
    return action;
}
