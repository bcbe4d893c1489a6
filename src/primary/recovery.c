/* R3, R4 and R7: how a starting primary gets a state that it may serve. */
#include <errno.h>

#include "base/notice.h"
#include "base/text.h"
#include "cluster/survey.h"
#include "crypto/random.h"
#include "primary/primary_private.h"
#include "replica/install.h"

#define RETRY_MIN_MS 20
#define RETRY_MAX_MS 1000
/* Nodes started together take a moment to appear, which is not worth a line in the log. */
#define QUIET_MS 500
#define FORESEE_MS 2000
#define DISK_WAIT_MS 10000

struct recovery {
    struct primary *primary;
    struct patience patience;
    struct record record;
    struct survey *survey;
    struct spoiled spoiled;
    uint64_t attempts;
    /* The attempt failed for a reason that waiting cannot change. */
    bool final;
    /* No state can be chosen, though every node has answered. */
    bool hopeless;
    /* The attempt learnt something, so that the next need not wait. */
    bool progressed;
};

static int check_record(const struct primary *primary, const struct record *record,
                        uint32_t backup_count)
{
    const struct config *config = primary->config;
    if (record->volume_blocks != primary->replica.layout.volume_blocks)
        return fail(-EINVAL, "%s: formatted for another size than the volume's %s", config->disk,
                    format_size(record->volume_blocks * BLOCK_BYTES).text);
    int rc = check_backup_count(backup_count, record->faults);
    return rc < 0 ? fail_context(rc, "%s", config->path) : 0;
}

static int read_record(struct recovery *recovery)
{
    int rc = registry_read(&recovery->primary->registry, &recovery->record, &recovery->patience);
    recovery->final = registry_error_is_final(rc);
    return rc;
}

/* Ballots come only from the record, so no node can have seen one that the record has not. */
static int check_record_is_current(struct recovery *recovery, const struct state *own)
{
    uint64_t highest = max_u64(own->position.ballot, survey_highest_ballot(recovery->survey));
    int rc = highest > recovery->record.ballot ? read_record(recovery) : 0;
    if (rc < 0 || highest <= recovery->record.ballot)
        return rc;
    recovery->final = true;
    return fail(-ESTALE,
                "the matchmaker's record was rolled back: it is at ballot %" PRIu64
                ", and a node has seen ballot %" PRIu64 ". Restore it, or see \"rollbaccine "
                "salvage\"",
                recovery->record.ballot, highest);
}

static int check_enough_backups(const struct recovery *recovery)
{
    char absent[ERROR_BYTES] = "";
    uint32_t present = 0;
    for (size_t i = 0; i < recovery->survey->count; i++) {
        const struct candidate *candidate = &recovery->survey->candidates[i];
        present += candidate->configured && candidate->peer;
        if (candidate->configured && !candidate->peer)
            text_append(absent, sizeof absent, "; %s: %s", candidate->address, candidate->problem);
    }
    if (present >= recovery->record.faults)
        return 0;
    return fail(-EAGAIN,
                "the volume needs %u running backup%s, and has %u%s. Start \"rollbaccine "
                "backup\" there",
                recovery->record.faults, recovery->record.faults == 1 ? "" : "s", present, absent);
}

/* Sees whether recovery could succeed, so that a start that cannot disturbs nobody. */
static int look_around(struct recovery *recovery, const struct address_list *backups)
{
    struct primary *primary = recovery->primary;
    recovery->hopeless = false;
    /* A call can take a second, and registering will show whether the record is still the same. */
    bool recalled =
        recovery->attempts++ == 0 && registry_recall(&primary->registry, &recovery->record);
    int rc = recalled ? 0 : read_record(recovery);
    if (rc == 0 && (rc = check_record(primary, &recovery->record, backups->count)) < 0)
        recovery->final = true;
    if (rc < 0)
        return rc;
    struct survey *survey = survey_take(primary->config, backups, &recovery->record,
                                        primary->replica.keys, &recovery->patience);
    recovery->survey = survey;
    for (size_t i = 0; i < survey->count; i++) {
        if (survey->candidates[i].peer && survey->candidates[i].report.stopping) {
            error_set("it is stopping");
            candidate_dismiss(&survey->candidates[i]);
        }
    }
    struct state own = replica_state(&primary->replica);
    struct candidate *source;
    rc = check_record_is_current(recovery, &own);
    if (rc == 0) {
        rc = survey_elect(survey, &recovery->record, &own, &recovery->spoiled, &source);
        recovery->hopeless = rc < 0 && survey_all_answered(survey);
    }
    return rc < 0 ? rc : check_enough_backups(recovery);
}

int recovery_foresee(struct primary *primary)
{
    struct recovery recovery = {primary};
    recovery.patience =
        patience_renewed(&primary->caller, min_u64(primary->config->wait_ms, FORESEE_MS));
    int rc;
    do {
        rc = look_around(&recovery, &primary->config->backups);
        survey_free(recovery.survey);
        recovery.survey = NULL;
    } while (recovery.hopeless && patience_sleep(&recovery.patience, FORESEE_MS / 8) == 0);
    return recovery.final || recovery.hopeless ? fail_context(rc, "refusing to serve") : 0;
}

static int register_ballot(struct recovery *recovery)
{
    struct primary *primary = recovery->primary;
    struct record *record = &recovery->record;
    struct change change = {CHANGE_REGISTER, primary->identity, primary->ballot};
    int rc = registry_change(&primary->registry, &change, record, &recovery->patience);
    recovery->final = registry_error_is_final(rc);
    if (rc < 0)
        return rc;
    mutex_lock(&primary->replica.lock);
    primary->ballot = record->ballot;
    primary->faults = record->faults;
    primary->durability = record->durability;
    primary->lineage = record->lineage;
    mutex_unlock(&primary->replica.lock);
    return 0;
}

/* The source takes the new ballot before any other backup is touched, as R6 asks. */
static int take_state(struct recovery *recovery, struct candidate *source,
                      const struct offer *offer)
{
    struct primary *primary = recovery->primary;
    struct install_request request = {
        .source = source ? source->peer : NULL,
        .ballot = primary->ballot,
        .offer = *offer,

        .copied_blocks = &primary->copied_blocks,
    };
    int rc = install_state(&primary->replica, &request);
    if (!source)
        return rc;
    struct report report;
    if (rc == 0)
        rc = source_offer(source->peer, primary->ballot, offer, source_answer,
                          &(struct source){.replica = &primary->replica}, &report);
    return rc < 0 ? fail_context(rc, "copying from %s", source->address) : 0;
}

static int choose_and_activate(struct recovery *recovery)
{
    struct primary *primary = recovery->primary;
    const struct record *record = &recovery->record;
    struct patience patience = patience_renewed(&primary->caller, DISK_WAIT_MS);
    int rc = replica_settle(&primary->replica, &patience);
    recovery->final = rc == -EMEDIUMTYPE;
    if (rc == 0)
        rc = register_ballot(recovery);
    if (rc < 0)
        return rc;
    survey_canvass(recovery->survey, primary->ballot, &primary->identity);
    struct state own = replica_state(&primary->replica);
    struct candidate *source = NULL;
    rc = survey_elect(recovery->survey, record, &own, &recovery->spoiled, &source);
    if (rc < 0)
        return rc;

    struct offer offer = offer_from(record, source, &own, &recovery->spoiled);
    rc = take_state(recovery, source, &offer);
    if (rc == 0)
        rc = membership_activate(primary, &offer, &recovery->patience);
    if (rc == -EBADMSG && offer.strict) {
        spoiled_add(&recovery->spoiled, source);
        recovery->progressed = true;
    }
    if (rc == 0)
        notice(NOTICE_INFO,
               "serving %s at ballot %" PRIu64 ", write %" PRIu64 ": the %s state "
               "from %s, %s copied",
               format_size(primary->config->size_bytes).text, record->ballot,
               offer.origin.position.index, record->sealed ? "sealed" : "freshest",
               source ? source->address : "this disk",
               format_size(primary->copied_blocks * BLOCK_BYTES).text);
    return rc;
}

int recovery_run(struct primary *primary)
{
    struct recovery recovery = {primary};
    recovery.patience = patience_renewed(&primary->caller, primary->config->wait_ms);
    uint64_t quiet_until_ms = clock_ms() + QUIET_MS;
    for (uint64_t pause_ms = RETRY_MIN_MS;; pause_ms = min_u64(2 * pause_ms, RETRY_MAX_MS)) {
        struct address_list backups = membership_reload(primary);
        recovery.progressed = false;
        int rc = look_around(&recovery, &backups);
        if (rc == 0)
            rc = choose_and_activate(&recovery);
        survey_free(recovery.survey);
        recovery.survey = NULL;
        if (rc == 0)
            return 0;
        if (recovery.final)
            return fail_context(rc, "refusing to serve");
        if (recovery.progressed)
            continue;
        if (clock_ms() >= quiet_until_ms && clock_ms() < recovery.patience.deadline_ms)
            primary_note_wait(primary);
        /* The pause is random, so that two starting primaries do not outbid each other for ever. */
        rc = patience_sleep(&recovery.patience, pause_ms / 2 + random_u64() % (pause_ms / 2));
        if (rc < 0)
            return fail_context(rc, "refusing to serve, after waiting %" PRIu64 " s",
                                primary->config->wait_ms / 1000);
    }
}
