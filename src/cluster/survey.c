#include "cluster/survey.h"

#include <errno.h>
#include <stdlib.h>

#include "base/memory.h"
#include "base/text.h"

void candidate_dismiss(struct candidate *candidate)
{
    text_copy(candidate->problem, sizeof candidate->problem, error_text());
    peer_close(&candidate->peer);
}

static void query(void *argument)
{
    struct candidate *candidate = argument;
    const struct survey *survey = candidate->survey;
    int rc = peer_connect(&candidate->peer, candidate->address, survey->keys, survey->volume_blocks,
                          &survey->patience);
    if (rc == 0)
        rc = peer_ask(candidate->peer, MESSAGE_QUERY, 0, NULL, &candidate->report);
    if (rc == 0 && candidate->report.role != ROLE_BACKUP)
        rc = fail(-EPROTO, "it is not a backup");
    if (rc < 0)
        candidate_dismiss(candidate);
}

static void canvass(void *argument)
{
    struct candidate *candidate = argument;
    const struct survey *survey = candidate->survey;
    struct report *report = &candidate->report;
    if (!candidate->peer)
        return;
    int rc = peer_ask(candidate->peer, MESSAGE_PROMISE, survey->ballot, &survey->proposer, report);
    if (rc == 0 && !promise_is_to(&report->promise, survey->ballot, &survey->proposer))
        rc = fail(-ENOLCK, "it has promised ballot %" PRIu64 " to another process",
                  report->promise.ballot);
    /* Also puts on its disk what it had only in memory, before anything else is overwritten. */
    if (rc == 0)
        rc = peer_ask(candidate->peer, MESSAGE_SETTLE, survey->ballot, NULL, report);
    if (rc < 0)
        candidate_dismiss(candidate);
}

static void for_each_at_once(struct survey *survey, void (*run)(void *))
{
    struct thread *threads[CANDIDATES_MAX] = {0};
    for (size_t i = 0; i < survey->count; i++)
        if (thread_start(&threads[i], "survey", run, &survey->candidates[i]) < 0)
            candidate_dismiss(&survey->candidates[i]);
    for (size_t i = 0; i < survey->count; i++)
        thread_join(&threads[i]);
}

static void add_candidate(struct survey *survey, const char *address, bool configured)
{
    struct candidate *candidate = &survey->candidates[survey->count++];
    candidate->survey = survey;
    candidate->configured = configured;
    text_copy(candidate->address, sizeof candidate->address, address);
}

struct survey *survey_take(const struct config *config, const struct address_list *backups,
                           const struct record *record, const struct keyring *keys,
                           const struct patience *patience)
{
    struct survey *survey = memory_new(sizeof *survey);
    survey->keys = keys;
    survey->volume_blocks = config->size_bytes / BLOCK_BYTES;
    survey->patience = *patience;
    for (uint32_t i = 0; i < backups->count; i++)
        add_candidate(survey, backups->addresses[i], true);
    for (uint32_t i = 0; record && !record->sealed && i < record->active.backup_count; i++)
        if (address_list_find(backups, record->active.backups[i].address) < 0)
            add_candidate(survey, record->active.backups[i].address, false);
    for_each_at_once(survey, query);
    return survey;
}

void survey_free(struct survey *survey)
{
    for (size_t i = 0; survey && i < survey->count; i++)
        peer_close(&survey->candidates[i].peer);
    free(survey);
}

void survey_canvass(struct survey *survey, uint64_t ballot, const struct identity *proposer)
{
    survey->ballot = ballot;
    survey->proposer = *proposer;
    for_each_at_once(survey, canvass);
}

bool survey_all_answered(const struct survey *survey)
{
    for (size_t i = 0; i < survey->count; i++)
        if (!survey->candidates[i].peer)
            return false;
    return true;
}

uint64_t survey_highest_ballot(const struct survey *survey)
{
    uint64_t highest = 0;
    for (size_t i = 0; i < survey->count; i++)
        highest = max_u64(highest, survey->candidates[i].report.promise.ballot);
    return highest;
}

static const struct identity own_identity;

void spoiled_add(struct spoiled *spoiled, const struct candidate *source)
{
    spoiled->identities[spoiled->count++ % COUNT_OF(spoiled->identities)] =
        source ? source->report.identity : own_identity;
}

static bool spoiled_has(const struct spoiled *spoiled, const struct identity *identity)
{
    for (size_t i = 0; i < min_u64(spoiled->count, COUNT_OF(spoiled->identities)); i++)
        if (identity_equal(&spoiled->identities[i], identity))
            return true;
    return false;
}

struct offer offer_from(const struct record *record, const struct candidate *source,
                        const struct state *own, const struct spoiled *spoiled)
{
    struct offer offer = {record->lineage, record->volume_blocks,
                          source ? source->report.state : *own};
    offer.strict = !spoiled_has(spoiled, source ? &source->report.identity : &own_identity);
    return offer;
}

static void append_position(char *text, size_t size, struct position position)
{
    text_append(text, size, "ballot %" PRIu64 ", write %" PRIu64, position.ballot, position.index);
}

static void append_state(char *text, size_t size, const struct state *state)
{
    if (state->partial) {
        text_append(text, size, "holds no whole state");
    } else if (state->position.ballot == 0) {
        text_append(text, size, "is empty");
    } else {
        text_append(text, size, "is at ");
        append_position(text, size, state->position);
        text_append(text, size, "%s", state->damaged ? ", damaged" : "");
    }
}

static int explain(const struct survey *survey, const struct record *record,
                   const struct state *own, uint32_t promises)
{
    char text[ERROR_BYTES] = "";
    if (record->sealed || record->durability == DURABILITY_ANCHORED) {
        text_append(text, sizeof text, "no disk holds the %s state (",
                    record->sealed ? "sealed" : "anchored");
        append_position(text, sizeof text, record->anchor);
        text_append(text, sizeof text, "), so those at hand are stale or were rolled back");
    } else {
        text_append(text, sizeof text,
                    "cannot prove that any disk was not rolled back: the volume was not stopped "
                    "cleanly, so it needs a whole state and promises from %u of the backups that "
                    "were running then, and has %u",
                    election_promises_needed(record), promises);
    }
    if (own) {
        text_append(text, sizeof text, "; this disk ");
        append_state(text, sizeof text, own);
    }
    for (size_t i = 0; i < survey->count; i++) {
        const struct candidate *candidate = &survey->candidates[i];
        text_append(text, sizeof text, "; %s", candidate->address);
        if (!candidate->peer) {
            text_append(text, sizeof text, ": %s", candidate->problem);
            continue;
        }
        bool vouches =
            record->sealed || configuration_find(&record->active, &candidate->report.identity) >= 0;
        text_append(text, sizeof text, "%s", vouches ? " " : " has restarted since, and ");
        append_state(text, sizeof text, &candidate->report.state);
    }
    return fail(-EAGAIN,
                "%s. Start the nodes with their current disks or, if those are gone, see "
                "\"rollbaccine salvage\"",
                text);
}

int survey_elect(struct survey *survey, const struct record *record, const struct state *own,
                 const struct spoiled *spoiled, struct candidate **source)
{
    struct vote votes[CANDIDATES_MAX + 1];
    struct candidate *voters[CANDIDATES_MAX + 1];
    size_t count = 0;
    if (own) {
        voters[count] = NULL;
        votes[count++] = (struct vote){own_identity, *own, spoiled_has(spoiled, &own_identity)};
    }
    for (size_t i = 0; i < survey->count; i++) {
        const struct report *report = &survey->candidates[i].report;
        if (!survey->candidates[i].peer)
            continue;
        voters[count] = &survey->candidates[i];
        votes[count++] =
            (struct vote){report->identity, report->state, spoiled_has(spoiled, &report->identity)};
    }
    /* A root is known only after a checkpoint, which a state at the right index deserves. */
    for (size_t i = 0; survey->ballot == 0 && record->sealed && i < count; i++) {
        struct state *state = &votes[i].state;
        if (!state->settled && state->position.index == record->anchor.index) {
            state->settled = true;
            memcpy(state->root, record->sealed_root, HASH_BYTES);
        }
    }
    int chosen = election_choose(record, votes, count, survey_all_answered(survey));
    if (chosen == NO_SOURCE)
        return explain(survey, record, own, election_promises(record, votes, count));
    *source = voters[chosen];
    return 0;
}
