/* Asks every backup, at once, what it holds. */
#pragma once

#include "cluster/peer.h"
#include "protocol/starting.h"

struct candidate {
    const struct survey *survey;
    char address[ADDRESS_BYTES];
    bool configured;
    /* NULL if it did not answer, or would not promise; `problem` then says why. */
    struct peer *peer;
    struct report report;
    char problem[REASON_BYTES];
};

struct survey {
    const struct keyring *keys;
    uint64_t volume_blocks;
    struct patience patience;
    uint64_t ballot;
    struct promise_message promise;
    size_t count;
    struct candidate candidates[CANDIDATES_MAX];
};

/* Asks and changes nothing. `record` may be NULL. */
struct survey *survey_take(const struct config *config, const struct address_list *backups,
                           const struct record *record, const struct keyring *keys,
                           const struct patience *patience);
void survey_free(struct survey *survey);

/* R12: dismisses each backup that has the same disk open as an earlier one, or as `own` if that is
 * not NULL. */
void survey_dismiss_sharers(struct survey *survey, struct replica *own);

/* What a proposer says of itself when it asks for a promise. */
struct promise_message promise_request(const struct identity *proposer, enum durability durability);

/* Has each node that answered promise the record's ballot to its registrant, and checkpoint. */
void survey_canvass(struct survey *survey, const struct record *record);

/* Treats a candidate as one that did not answer, for the reason in the error text. */
void candidate_dismiss(struct candidate *candidate);

/* The highest ballot that any node has seen. */
uint64_t survey_highest_ballot(const struct survey *survey);

/* R15: fails with -EALREADY if a primary answers at the control address, and otherwise with -EBUSY
 * if a backup hears from one. A primary that is still starting counts only if `even_starting`. */
int survey_check_no_primary(const struct survey *survey, const struct config *config,
                            bool even_starting);

/* Sums up the answers, with `own` as the first vote unless it is NULL. Before a canvass, the votes
 * only show whether one is worth trying. */
void survey_outlook(const struct survey *survey, const struct record *record,
                    const struct state *own, struct outlook *outlook);

/* The backup that cast a vote, or NULL for the own one. */
struct candidate *survey_find(struct survey *survey, const struct identity *voter);
