/* Who the backups are: activating a configuration, and changing it under a live primary. */
#include <errno.h>

#include "base/notice.h"
#include "base/text.h"
#include "primary/primary_private.h"

#define TICK_MS 100
#define RELOAD_MS 1000
#define RETRY_MS 500
#define DISK_WAIT_MS 10000
/* Once f backups are ready, how long the others get to make the same configuration. */
#define STRAGGLER_MS 1000
/* How long a member that is not needed may hold up the log, or be silent, before it is cut. */
#define BEHIND_MS 1000
#define SILENT_MS 3000

static struct address_list link_addresses(const struct primary *primary)
{
    struct address_list list = {0};
    for (size_t i = 0; i < BACKUPS_MAX; i++)
        if (primary->links[i].address[0])
            text_copy(list.addresses[list.count++], ADDRESS_BYTES, primary->links[i].address);
    return list;
}

static void assign_links(struct primary *primary, const struct address_list *wanted)
{
    for (size_t i = 0; i < BACKUPS_MAX; i++) {
        struct link *link = &primary->links[i];
        if (!link->address[0] || address_list_find(wanted, link->address) >= 0)
            continue;
        notice(NOTICE_INFO, "backup %s is no longer in the config", link->address);
        link->address[0] = '\0';
        if (link->peer)
            peer_abort(link->peer);
    }
    struct address_list present = link_addresses(primary);
    struct link *link = primary->links;
    for (uint32_t i = 0; i < wanted->count; i++) {
        if (address_list_find(&present, wanted->addresses[i]) >= 0)
            continue;
        while (link->address[0])
            link++;
        link->primary = primary;
        if (!link->thread && thread_start(&link->thread, "link", link_run, link) < 0)
            return;
        text_copy(link->address, ADDRESS_BYTES, wanted->addresses[i]);
        link->problem[0] = '\0';
        cond_wake(&primary->changed);
    }
}

struct address_list membership_reload(struct primary *primary)
{
    mutex_lock(&primary->replica.lock);
    struct address_list current = link_addresses(primary);
    bool served = primary->served;
    mutex_unlock(&primary->replica.lock);
    if (current.count == 0)
        current = primary->config->backups;

    struct address_list wanted = current;
    int rc = config_reload_addresses(primary->config, &wanted, NULL);
    if (rc == 0 && served)
        rc = check_backup_count(wanted.count, primary->faults);
    if (rc < 0 && !primary->config_is_bad)
        notice(NOTICE_WARNING, "keeping the present backups: %s", error_text());
    primary->config_is_bad = rc < 0;
    if (rc < 0)
        wanted = current;
    mutex_lock(&primary->replica.lock);
    assign_links(primary, &wanted);
    mutex_unlock(&primary->replica.lock);
    return wanted;
}

/* Lock held, and dropped when it is time to look at the config. */
static void reload_when_due(struct primary *primary, uint64_t *due_ms)
{
    if (clock_ms() < *due_ms)
        return;
    mutex_unlock(&primary->replica.lock);
    membership_reload(primary);
    primary_listen(primary);
    mutex_lock(&primary->replica.lock);
    *due_ms = clock_ms() + RELOAD_MS;
}

void membership_release_log(struct primary *primary)
{
    uint64_t needed = UINT64_MAX;
    for (uint32_t i = 0; i < primary->quorum.configuration.backup_count; i++)
        if (!primary->members[i].cut || primary->members[i].streaming)
            needed = min_u64(needed, primary->quorum.marks[i].received);
    replica_retain(&primary->replica, needed);
}

/* Lists the backups that hold the offer, and returns whether another may yet. Two addresses can
 * lead to one process, so it goes by identity. */
static bool gather_installed(const struct primary *primary, struct configuration *configuration)
{
    bool trying = false;
    *configuration = (struct configuration){primary->ballot, primary->identity};
    for (size_t i = 0; i < BACKUPS_MAX; i++) {
        const struct link *link = &primary->links[i];
        if (!link->address[0])
            continue;
        if (link->installed_ballot != primary->ballot) {
            trying |= link->failed_ballot != primary->ballot || link->standing == STANDING_COPYING;
        } else if (configuration_find(configuration, &link->identity) < 0 &&
                   configuration->backup_count < 2 * primary->faults) {
            struct configured_backup *backup =
                &configuration->backups[configuration->backup_count++];
            backup->identity = link->identity;
            text_copy(backup->address, ADDRESS_BYTES, link->address);
        }
    }
    return trying;
}

static bool offer_was_refused(const struct primary *primary)
{
    for (size_t i = 0; i < BACKUPS_MAX; i++)
        if (primary->links[i].damage_ballot == primary->ballot)
            return true;
    return false;
}

static int fail_for_lack_of_backups(const struct primary *primary, int rc)
{
    char text[ERROR_BYTES] = "";
    for (size_t i = 0; i < BACKUPS_MAX; i++)
        if (primary->links[i].address[0] && primary->links[i].problem[0])
            text_append(text, sizeof text, "; %s: %s", primary->links[i].address,
                        primary->links[i].problem);
    return fail(rc, "fewer than %u backups took the state%s", primary->faults, text);
}

/* Lock held. */
static int await_installed(struct primary *primary, struct configuration *configuration,
                           const struct patience *patience)
{
    struct patience cancellable = patience_renewed(patience, FOREVER);
    uint64_t stragglers_end_ms = FOREVER;
    uint64_t reload_ms = clock_ms() + RELOAD_MS;
    for (;;) {
        if (primary->rival_ballot >= primary->ballot || primary->phase == PHASE_REPLACED)
            return fail(-ENOLCK, "another process has taken ballot %" PRIu64,
                        primary->rival_ballot);
        bool trying = gather_installed(primary, configuration);
        if (configuration->backup_count >= primary->faults) {
            stragglers_end_ms = min_u64(stragglers_end_ms, clock_ms() + STRAGGLER_MS);
            if (!trying || clock_ms() >= stragglers_end_ms)
                return 0;
        } else if (!trying && !primary->served && offer_was_refused(primary)) {
            return fail_for_lack_of_backups(primary, -EBADMSG);
        } else if (!trying && clock_ms() >= patience->deadline_ms) {
            return fail_for_lack_of_backups(primary, -ETIMEDOUT);
        }
        if (patience_wait(&cancellable, &primary->changed, &primary->replica.lock) < 0)
            return fail_for_lack_of_backups(primary, -ECANCELED);
        reload_when_due(primary, &reload_ms);
    }
}

/* Asks until the matchmaker gives an answer, because an unknown outcome may have been a yes. */
static int insist(struct primary *primary, const struct change *change, struct record *record,
                  struct patience *patience)
{
    for (;;) {
        int rc = registry_change(&primary->registry, change, record, patience);
        if (rc == 0 || rc == -ENOLCK)
            return rc;
        primary_note_wait(primary);
        if (patience_sleep(patience, RETRY_MS) < 0)
            return rc;
    }
}

static void begin_serving(struct primary *primary, const struct configuration *configuration)
{
    quorum_start(&primary->quorum, configuration, primary->faults, primary->replica.log.head);
    for (uint32_t i = 0; i < configuration->backup_count; i++)
        primary->members[i] = (struct member){.heard_ms = clock_ms(), .abreast_ms = clock_ms()};
    membership_release_log(primary);
    if (!primary->served || primary->scrub.report.unrepaired_blocks > 0)
        scrub_soon(&primary->scrub);
    primary->served = true;
    primary->problem[0] = '\0';
    primary_set_phase(primary, PHASE_SERVING);
}

static bool any_streaming(const struct primary *primary)
{
    for (size_t i = 0; i < BACKUPS_MAX; i++)
        if (primary->members[i].streaming)
            return true;
    return false;
}

int membership_activate(struct primary *primary, const struct offer *offer,
                        struct patience *patience)
{
    struct replica *replica = &primary->replica;
    struct configuration configuration;
    struct change change = {CHANGE_ACTIVATE,
                            primary->identity,
                            primary->ballot,
                            {primary->ballot, offer->origin.position.index},
                            .configuration = &configuration};
    mutex_lock(&replica->lock);
    primary->offer = *offer;
    primary_set_phase(primary, PHASE_INSTALLING);
    int rc = await_installed(primary, &configuration, patience);
    mutex_unlock(&replica->lock);

    struct record record;
    if (rc == 0 && (rc = insist(primary, &change, &record, patience)) == -ENOLCK)
        primary->rival_ballot = record.ballot;
    mutex_lock(&replica->lock);
    if (rc == 0 && primary->phase != PHASE_REPLACED) {
        ensure(!any_streaming(primary));
        begin_serving(primary, &configuration);
    } else if (!primary->served) {
        primary_set_phase(primary, PHASE_RECOVERING);
    }
    mutex_unlock(&replica->lock);
    return rc;
}

static bool members_hold_head(const struct primary *primary)
{
    for (uint32_t i = 0; i < primary->quorum.configuration.backup_count; i++)
        if (primary->members[i].streaming && !primary->members[i].cut &&
            primary->quorum.marks[i].received < primary->replica.log.head)
            return false;
    return true;
}

static bool is_present(const struct member *member)
{
    return member->streaming && !member->cut && clock_ms() < member->heard_ms + SILENT_MS;
}

static uint32_t count_joining(const struct primary *primary)
{
    uint32_t joining = 0;
    for (size_t i = 0; i < BACKUPS_MAX; i++)
        joining += primary->links[i].standing == STANDING_JOINING &&
                   primary->links[i].installed_ballot != primary->ballot;
    return joining;
}

/* A member that enters a new ballot behind can no longer resume from the log, nor vouch for an
 * entry that this disk has lost. It would have to be overwritten, perhaps as the last sound copy.
 */
static bool enough_are_level(const struct primary *primary)
{
    uint32_t level = count_joining(primary);
    for (uint32_t i = 0; i < primary->quorum.configuration.backup_count; i++)
        level += is_present(&primary->members[i]) &&
                 primary->quorum.marks[i].received >= primary->replica.log.head;
    return level >= primary->faults;
}

/* Freezes the writes, and gets them to this disk and to the members that keep up. */
static int quiesce(struct primary *primary)
{
    struct replica *replica = &primary->replica;
    struct patience patience = patience_until(&primary->closing, STRAGGLER_MS);
    mutex_lock(&replica->lock);
    replica->frozen = true;
    primary_hurry(primary);
    while (!members_hold_head(primary) &&
           patience_wait(&patience, &primary->acknowledged, &replica->lock) == 0)
        continue;
    bool level = enough_are_level(primary);
    mutex_unlock(&replica->lock);
    patience = patience_until(&primary->closing, DISK_WAIT_MS);
    int rc = level ? replica_settle(replica, &patience)
                   : fail(-EAGAIN, "a backup that is needed has yet to take the last writes");
    if (rc < 0) {
        mutex_lock(&replica->lock);
        primary_set_phase(primary, PHASE_SERVING);
        mutex_unlock(&replica->lock);
    }
    return rc;
}

/* Ends the old ballot's streams, and waits until none of them reads the log. */
static void enter_ballot(struct primary *primary, uint64_t ballot)
{
    mutex_lock(&primary->replica.lock);
    primary->ballot = ballot;
    primary_set_phase(primary, PHASE_RECOVERING);
    for (size_t i = 0; i < BACKUPS_MAX; i++)
        if (primary->links[i].standing == STANDING_STREAMING)
            peer_abort(primary->links[i].peer);
    while (any_streaming(primary))
        cond_wait(&primary->changed, &primary->replica.lock, clock_ms() + TICK_MS);
    mutex_unlock(&primary->replica.lock);
}

/* R9. From the first try to register until the activation, nothing is written: the try may have
 * succeeded whatever it returned. So the matchmaker is first shown to be up. */
static int reconfigure(struct primary *primary)
{
    struct record record = {0};
    struct patience patience = patience_until(&primary->closing, FOREVER);
    struct change change = {CHANGE_REREGISTER, primary->identity, primary->ballot};
    int rc = membership_confirm(primary, &patience);
    if (rc == 0)
        rc = quiesce(primary);
    if (rc == 0 && (rc = insist(primary, &change, &record, &patience)) == -ENOLCK)
        primary->rival_ballot = record.ballot;
    if (rc < 0)
        return rc;
    enter_ballot(primary, record.ballot);

    struct state own = replica_state(&primary->replica);
    struct offer offer = {own.lineage, record.volume_blocks, own, false};
    struct label label = {own.lineage, {record.ballot, own.position.index}, false, own.damaged};
    rc = replica_relabel(&primary->replica, &label, &patience);
    if (rc == 0)
        rc = membership_activate(primary, &offer, &patience);
    if (rc == 0)
        notice(NOTICE_INFO, "serving at ballot %" PRIu64 ", with %u of %u backups", record.ballot,
               primary->quorum.configuration.backup_count, link_addresses(primary).count);
    return rc;
}

int membership_confirm(struct primary *primary, const struct patience *patience)
{
    struct record record;
    int rc = registry_read(&primary->registry, &record, patience);
    if (rc < 0 || record_is_led_by(&record, &primary->identity))
        return rc;
    mutex_lock(&primary->replica.lock);
    primary_step_down(primary, record.ballot);
    mutex_unlock(&primary->replica.lock);
    return fail(-ENOLCK, "this primary was replaced");
}

/* Whether f other members are present, and have at least `index`. */
static bool others_hold(const struct primary *primary, uint32_t which, uint64_t index)
{
    uint32_t count = 0;
    for (uint32_t i = 0; i < primary->quorum.configuration.backup_count; i++)
        count += i != which && is_present(&primary->members[i]) &&
                 primary->quorum.marks[i].received >= index;
    return count >= primary->faults;
}

/* A member is cut only when f others have all that it has, which R6 needs before it may be
 * overwritten. */
static void cut_laggards(struct primary *primary)
{
    const struct configuration *configuration = &primary->quorum.configuration;
    for (uint32_t i = 0; i < configuration->backup_count; i++) {
        struct member *member = &primary->members[i];
        uint64_t received = primary->quorum.marks[i].received;
        if (!others_hold(primary, i, received + primary->replica.log.backlog.slots / 2))
            member->abreast_ms = clock_ms();
        bool silent = clock_ms() >= member->heard_ms + SILENT_MS;
        if (member->cut || !others_hold(primary, i, received) ||
            (!silent && clock_ms() < member->abreast_ms + BEHIND_MS))
            continue;
        notice(NOTICE_WARNING, "backup %s is %s; going on without it",
               configuration->backups[i].address, silent ? "silent" : "too slow");
        member->cut = true;
        for (size_t j = 0; j < BACKUPS_MAX; j++)
            if (primary->links[j].standing == STANDING_STREAMING &&
                identity_equal(&primary->links[j].identity, &configuration->backups[i].identity))
                peer_abort(primary->links[j].peer);
        membership_release_log(primary);
    }
}

uint32_t membership_present(const struct primary *primary)
{
    uint32_t present = 0;
    for (uint32_t i = 0; i < primary->quorum.configuration.backup_count; i++)
        present += is_present(&primary->members[i]);
    return present;
}

bool membership_may_heal(const struct primary *primary)
{
    const struct configuration *configuration = &primary->quorum.configuration;
    bool all_heard = true;
    bool any_member = false;
    for (size_t i = 0; i < BACKUPS_MAX; i++) {
        const struct link *link = &primary->links[i];
        all_heard &= !link->address[0] || link->identified;
        any_member |= link->identified && configuration_find(configuration, &link->identity) >= 0;
    }
    return !all_heard || (any_member && primary->scrub.report.unrepaired_blocks == 0);
}

/* The record's addresses must be right too: a recovery may have nothing else to go by. */
static bool needs_reconfiguring(const struct primary *primary)
{
    const struct configuration *configuration = &primary->quorum.configuration;
    uint32_t joining = count_joining(primary);
    bool outdated = false;
    for (size_t i = 0; i < BACKUPS_MAX; i++) {
        const struct link *link = &primary->links[i];
        int member = configuration_find(configuration, &link->identity);
        outdated |= link->standing == STANDING_STREAMING && link->address[0] && member >= 0 &&
                    strcmp(link->address, configuration->backups[member].address) != 0;
    }
    for (uint32_t i = 0; i < configuration->backup_count; i++)
        outdated |= primary->members[i].cut;
    return (joining > 0 || outdated) && membership_present(primary) + joining >= primary->faults;
}

void membership_manage(void *argument)
{
    struct primary *primary = argument;
    struct mutex *lock = &primary->replica.lock;
    uint64_t reload_ms = clock_ms() + RELOAD_MS;
    uint64_t retry_ms = 0;
    bool waiting = false;
    mutex_lock(lock);
    while (!primary->closing && primary->phase == PHASE_SERVING) {
        cut_laggards(primary);
        bool needed = needs_reconfiguring(primary);
        if (waiting && !needed)
            primary->problem[0] = '\0';
        waiting &= needed;
        if (needed && clock_ms() >= retry_ms) {
            mutex_unlock(lock);
            int rc = reconfigure(primary);
            waiting = rc < 0 && rc != -ENOLCK && !primary->closing;
            if (waiting)
                primary_note_wait(primary);
            mutex_lock(lock);
            if (rc == -ENOLCK)
                primary_step_down(primary, primary->rival_ballot);
            retry_ms = clock_ms() + (rc < 0 ? RETRY_MS : TICK_MS);
            continue;
        }
        cond_wait(&primary->changed, lock, clock_ms() + TICK_MS);
        reload_when_due(primary, &reload_ms);
    }
    mutex_unlock(lock);
}
