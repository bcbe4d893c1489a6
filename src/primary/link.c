/* One thread for each backup's address. It connects, and does whatever the phase asks: installs
 * the offer, streams the log to a member, or brings a newcomer close. */
#include <errno.h>

#include "base/notice.h"
#include "base/text.h"
#include "primary/primary_private.h"

#define RETRY_MIN_MS 10
#define RETRY_MAX_MS 250
#define IDLE_MS 500
/* A newcomer joins once a round of copying is this quick, since writers wait out the last one. */
#define QUICK_ROUND_MS 1000
/* If flushes are waiting for it, it joins after this many rounds however slow they are. */
#define NEEDED_ROUNDS_MAX 3

/* One connection. Its functions are called with the lock held, and drop it while they talk. */
struct session {
    struct link *link;
    struct primary *primary;
    struct mutex *lock;
    struct peer *peer;
    uint64_t ballot;
    struct report report;
    unsigned rounds;
};

static void set_standing(struct link *link, enum standing standing)
{
    link->standing = standing;
    cond_wake(&link->primary->changed);
}

/* Two links to one process would take its promise from each other in turn. */
static int identify(struct session *session)
{
    struct link *link = session->link;
    mutex_unlock(session->lock);
    int rc = peer_ask(session->peer, MESSAGE_QUERY, 0, NULL, &session->report);
    mutex_lock(session->lock);
    for (size_t i = 0; rc == 0 && i < BACKUPS_MAX; i++) {
        const struct link *other = &session->primary->links[i];
        if (other != link && other->identified &&
            identity_equal(&other->identity, &session->report.identity))
            rc = fail(-EEXIST, "it is the same process as %s", other->address);
    }
    if (rc < 0)
        return rc;
    if (!identity_equal(&link->identity, &session->report.identity))
        link->installed_ballot = 0;
    link->identity = session->report.identity;
    link->identified = true;
    return 0;
}

static int get_promise(struct session *session)
{
    struct primary *primary = session->primary;
    const struct promise *promise = &session->report.promise;
    session->ballot = primary->ballot;
    mutex_unlock(session->lock);
    int rc = peer_ask(session->peer, MESSAGE_PROMISE, session->ballot, &primary->identity,
                      &session->report);
    mutex_lock(session->lock);
    if (rc < 0 || promise_is_to(promise, session->ballot, &primary->identity))
        return rc;
    if (promise->ballot >= primary->ballot &&
        !identity_equal(&promise->proposer, &primary->identity)) {
        primary->rival_ballot = promise->ballot;
        if (primary->served)
            primary_step_down(primary, promise->ballot);
    }
    return fail(-ENOLCK, "it has promised ballot %" PRIu64, promise->ballot);
}

static int send_offer(struct session *session, struct offer offer)
{
    struct primary *primary = session->primary;
    struct source source = {&primary->replica, repair_borrow, primary,
                            offer.rough ? NULL : &offer.origin};
    if (primary->served)
        offer.strict = membership_may_heal(primary);
    mutex_unlock(session->lock);
    int rc = source_offer(session->peer, session->ballot, &offer, source_answer, &source,
                          &session->report);
    mutex_lock(session->lock);
    const struct scrub_report *scrub = &primary->scrub.report;
    if (rc == -EBADMSG)
        session->link->damage_ballot = session->ballot;
    if (rc == -EBADMSG && scrub->passes_started == scrub->passes_finished)
        scrub_command(&primary->scrub);
    return rc;
}

static int install_offer(struct session *session)
{
    set_standing(session->link, STANDING_COPYING);
    int rc = send_offer(session, session->primary->offer);
    if (rc < 0)
        return rc;
    session->link->installed_ballot = session->ballot;
    session->link->problem[0] = '\0';
    session->rounds = 0;
    set_standing(session->link, STANDING_JOINING);
    return 0;
}

static int copy_roughly(struct session *session)
{
    struct primary *primary = session->primary;
    struct link *link = session->link;
    if (session->report.stopping)
        return fail(-ESHUTDOWN, "it is stopping");
    link->installed_ballot = 0;
    if (session->rounds == 0)
        set_standing(link, STANDING_COPYING);
    uint64_t head = primary->replica.log.head;
    uint64_t started_ms = clock_ms();
    mutex_unlock(session->lock);
    /* A primary that was replaced, and has not heard, must not overwrite anyone's disk. */
    struct patience patience = patience_until(&session->peer->aborted, REPLY_MS);
    int rc = session->rounds == 0 ? membership_confirm(primary, &patience) : 0;
    if (rc == 0)
        rc = replica_reach(&primary->replica, GOAL_APPLIED, head, &patience);
    mutex_lock(session->lock);
    if (rc == 0)
        rc = send_offer(
            session,
            (struct offer){primary->lineage, primary->replica.layout.volume_blocks, .rough = true});
    if (rc < 0)
        return rc;
    session->rounds++;
    bool needed = membership_present(primary) < primary->faults;
    bool close = clock_ms() - started_ms < QUICK_ROUND_MS ||
                 (needed && session->rounds >= NEEDED_ROUNDS_MAX);
    link->problem[0] = '\0';
    set_standing(link, close ? STANDING_JOINING : STANDING_COPYING);
    return 0;
}

/* The member to stream to, if the log still has every write that the backup lacks. */
static struct member *resumable_member(const struct session *session)
{
    struct primary *primary = session->primary;
    const struct state *state = &session->report.state;
    const struct log *log = &primary->replica.log;
    int place = configuration_find(&primary->quorum.configuration, &session->link->identity);
    if (place < 0 || primary->members[place].cut ||
        !state_follows(state, primary->lineage, primary->ballot) ||
        state->position.index < log->tail || state->position.index > log->head)
        return NULL;
    return &primary->members[place];
}

static void await_news(const struct session *session, enum phase phase)
{
    struct primary *primary = session->primary;
    uint64_t until_ms = clock_ms() + IDLE_MS;
    while (primary->phase == phase && primary->ballot == session->ballot &&
           !session->peer->aborted && clock_ms() < until_ms)
        cond_wait(&primary->changed, session->lock, until_ms);
}

static int take_turn(struct session *session)
{
    struct primary *primary = session->primary;
    struct link *link = session->link;
    if (primary->phase == PHASE_RECOVERING) {
        session->ballot = primary->ballot;
        await_news(session, PHASE_RECOVERING);
        return session->peer->aborted ? fail(-ECONNABORTED, "the connection was dropped") : 0;
    }
    int rc = primary_check(primary);
    if (rc == 0)
        rc = get_promise(session);
    enum phase phase = primary->phase;
    if (rc < 0 || session->ballot != primary->ballot)
        return rc;
    if (phase == PHASE_INSTALLING && link->installed_ballot != session->ballot) {
        rc = install_offer(session);
    } else if (phase == PHASE_SERVING) {
        struct member *member = resumable_member(session);
        if (member)
            return link_stream(link, member, session->report.state.position.index);
        rc = primary->closing ? fail(-ESHUTDOWN, "the primary is stopping") : copy_roughly(session);
    }
    if (rc == 0 && link->standing != STANDING_COPYING)
        await_news(session, phase);
    return rc;
}

static int run_session(struct link *link)
{
    struct primary *primary = link->primary;
    struct session session = {link, primary, &primary->replica.lock};
    char address[ADDRESS_BYTES];
    text_copy(address, sizeof address, link->address);
    struct patience patience = patience_until(&primary->stopping, FOREVER);
    mutex_unlock(session.lock);
    int rc = peer_connect(&session.peer, address, primary->replica.keys,
                          primary->replica.layout.volume_blocks, &patience);
    mutex_lock(session.lock);
    if (rc == 0 && strcmp(address, link->address) == 0 && !primary->stopping) {
        link->peer = session.peer;
        rc = identify(&session);
        while (rc == 0)
            rc = take_turn(&session);
    }
    link->peer = NULL;
    link->identified = false;
    peer_close(&session.peer);
    return rc;
}

static void note_failure(struct link *link)
{
    const struct primary *primary = link->primary;
    if (!link->problem[0] && link->address[0] && !primary->closing &&
        primary->phase != PHASE_REPLACED)
        notice(NOTICE_WARNING, "backup %s: %s", link->address, error_text());
    text_copy(link->problem, sizeof link->problem, error_text());
}

void link_run(void *argument)
{
    struct link *link = argument;
    struct primary *primary = link->primary;
    uint64_t pause_ms = RETRY_MIN_MS;
    uint64_t retry_ms = 0;
    mutex_lock(&primary->replica.lock);
    while (!primary->stopping) {
        bool wanted = link->address[0] &&
                      (primary->phase == PHASE_INSTALLING || primary->phase == PHASE_SERVING);
        if (!wanted || (clock_ms() < retry_ms && link->failed_ballot == primary->ballot)) {
            cond_wait(&primary->changed, &primary->replica.lock, wanted ? retry_ms : FOREVER);
            continue;
        }
        uint64_t ballot = primary->ballot;
        if (run_session(link) < 0 && ballot == primary->ballot)
            note_failure(link);
        link->failed_ballot = ballot;
        pause_ms = link->standing == STANDING_STREAMING ? RETRY_MIN_MS
                                                        : min_u64(2 * pause_ms, RETRY_MAX_MS);
        retry_ms = clock_ms() + pause_ms;
        set_standing(link, STANDING_DOWN);
    }
    mutex_unlock(&primary->replica.lock);
}
