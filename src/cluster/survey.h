/* Asks every backup, at once, what it holds; and works out from the answers who can be a source. */
#pragma once

#include "cluster/peer.h"
#include "config/config.h"
#include "protocol/election.h"

/* The config's backups, and the members that the record knows under other addresses. */
#define CANDIDATES_MAX ((size_t)2 * BACKUPS_MAX)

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
    struct identity proposer;
    size_t count;
    struct candidate candidates[CANDIDATES_MAX];
};

/* Nodes from which a copy has met damage. The oldest is forgotten when there are too many. */
struct spoiled {
    size_t count;
    struct identity identities[CANDIDATES_MAX];
};

/* Asks and changes nothing. `record` may be NULL. */
struct survey *survey_take(const struct config *config, const struct address_list *backups,
                           const struct record *record, const struct keyring *keys,
                           const struct patience *patience);
void survey_free(struct survey *survey);

/* Has each node that answered promise `ballot` and checkpoint. */
void survey_canvass(struct survey *survey, uint64_t ballot, const struct identity *proposer);

/* Treats a candidate as one that did not answer, for the reason in the error text. */
void candidate_dismiss(struct candidate *candidate);

bool survey_all_answered(const struct survey *survey);

/* The highest ballot that any node has seen. */
uint64_t survey_highest_ballot(const struct survey *survey);

/* Applies R4 to the answers and to `own`, which may be NULL. Sets `source` to the chosen node, or
 * to NULL for the own state. Before a canvass it says only whether one is worth trying. Fails
 * with -EAGAIN, saying why nothing can be chosen. */
int survey_elect(struct survey *survey, const struct record *record, const struct state *own,
                 const struct spoiled *spoiled, struct candidate **source);

/* `source` is NULL for the node's own disk. */
void spoiled_add(struct spoiled *spoiled, const struct candidate *source);

/* The offer of the source's state. It is strict unless that state was chosen in spite of damage. */
struct offer offer_from(const struct record *record, const struct candidate *source,
                        const struct state *own, const struct spoiled *spoiled);
