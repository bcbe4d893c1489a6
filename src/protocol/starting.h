/* R3, R4, R7 and R10: the order of steps by which a primary starts, or the surviving backups' state
 * is sealed. */
#pragma once

#include "protocol/election.h"
#include "protocol/member.h"

/* The config's backups, and the members that the record knows under other addresses. */
#define CANDIDATES_MAX ((size_t)2 * BACKUPS_MAX)
/* Once f backups are ready, how long the others get to be members from the start. */
#define STRAGGLER_MS 1000

enum start_purpose {
    START_TO_SERVE,
    /* Only looks, and refuses only a start that is sure to fail. */
    START_TO_FORESEE,
    START_TO_SEAL,
};

enum start_step {
    /* Read the record, and ask every backup what it holds. This disturbs nobody. */
    START_LOOK,
    START_REGISTER,
    /* Have the backups promise the ballot, and checkpoint. */
    START_CANVASS,
    /* Make this disk's state the offer's, and then have the source take the new ballot (R6). */
    START_TAKE,
    /* Have the backups take on the offer, and say from time to time how far they are. */
    START_INSTALL,
    START_ACTIVATE,
    START_SEAL,
    /* Copy the sealed state to the other backups, as far as that goes. */
    START_SPREAD,
    /* Tell the backups that the record no longer needs them. */
    START_RELEASE,
    START_DONE,
    START_REFUSE,
};

enum start_outcome {
    OUTCOME_DONE,
    /* Trying again may help. A swap may have happened all the same. */
    OUTCOME_FAILED,
    /* A node refused the offer, because that state is damaged. */
    OUTCOME_DAMAGE,
    OUTCOME_OUTBID,
    OUTCOME_FATAL,
};

/* Why the last step did not lead on to the next. */
enum start_obstacle {
    OBSTACLE_NONE,
    /* The step's own outcome. */
    OBSTACLE_STEP,
    OBSTACLE_RECORD_ROLLED_BACK,
    OBSTACLE_PRIMARY_HEARD,
    OBSTACLE_NO_STATE,
    OBSTACLE_TOO_FEW_BACKUPS,
    OBSTACLE_TOO_FEW_INSTALLED,
    /* The only current state has lost what another disk still holds. */
    OBSTACLE_LAST_COPY,
};

/* What the nodes said, at the last look or canvass. */
struct outlook {
    struct vote votes[CANDIDATES_MAX + 1];
    size_t vote_count;
    bool all_heard;
    /* Backups in the config that answered. */
    uint32_t usable_backups;
    uint64_t highest_ballot;
    bool primary_heard;
};

struct start_event {
    enum start_outcome outcome;
    uint64_t now_ms;
    /* As last read or changed. */
    const struct record *record;
    struct outlook *outlook;
    /* The step copied blocks, whatever its outcome. */
    bool progressed;
    /* After START_INSTALL: how many backups hold the offer, and whether another may yet. */
    uint32_t installed;
    bool installing;
};

struct start_action {
    enum start_step step;
    /* Wait about this long first. */
    uint64_t pause_ms;
    enum start_obstacle obstacle;
};

struct starting {
    enum start_purpose purpose;
    enum start_step step;
    uint64_t wait_ms;
    uint64_t deadline_ms;
    /* When the present step has been repeated for long enough. */
    uint64_t step_end_ms;
    uint64_t pause_ms;
    /* Nodes from which a copy has met damage. The oldest is forgotten when there are too many. */
    size_t spoiled_count;
    struct identity spoiled[CANDIDATES_MAX + 1];

    /* The choice, after a canvass: a vote, its state, and a position that has every flush. */
    int source;
    struct identity source_identity;
    struct offer offer;
    struct position floor;
};

/* The first step is START_LOOK. Setbacks are retried until `wait_ms` pass with no progress. */
void starting_begin(struct starting *starting, enum start_purpose purpose, uint64_t wait_ms,
                    uint64_t now_ms);

/* Takes the outcome of the last action. It marks the votes of spoiled nodes. */
struct start_action starting_step(struct starting *starting, const struct start_event *event);
