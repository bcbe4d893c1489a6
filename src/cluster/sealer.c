#include "cluster/sealer.h"

#include <errno.h>

#include "base/notice.h"
#include "base/text.h"
#include "cluster/registry.h"
#include "cluster/survey.h"
#include "crypto/random.h"
#include "replica/source.h"

/* Passes one backup's request to another, and the answer back. */
static int relay(void *context, struct peer *peer, const struct message *request)
{
    struct message answer;
    int rc = peer_get(context, request->type, request->ballot, &request->get, &answer);
    return rc < 0 ? rc : peer_send(peer, &answer);
}

/* The source goes first, as R6 asks. The seal needs only that one; the rest is redundancy. */
static int spread(struct survey *survey, struct offer offer, struct candidate *source)
{
    struct report report;
    int rc = source_offer(source->peer, survey->ballot, &offer, relay, source->peer, &report);
    for (size_t i = 0; rc == 0 && i < survey->count; i++) {
        struct candidate *other = &survey->candidates[i];
        if (!other->peer || identity_equal(&other->report.identity, &source->report.identity))
            continue;
        rc = source_offer(other->peer, survey->ballot, &offer, relay, source->peer, &report);
        if (rc < 0 && rc != -EBADMSG) {
            notice(NOTICE_WARNING, "backup %s was left behind: %s", other->address, error_text());
            rc = 0;
        }
    }
    return rc;
}

/* Fails with -EUCLEAN if the source proved damaged, and another might do. */
static int seal_from(struct survey *survey, struct registry *registry, struct record *record,
                     struct spoiled *spoiled)
{
    for (size_t i = 0; i < survey->count; i++)
        if (survey->candidates[i].peer && survey->candidates[i].report.driven)
            return fail(-EBUSY, "backup %s still hears from a primary; stopping that seals",
                        survey->candidates[i].address);
    struct candidate *source = NULL;
    struct change change = {.kind = CHANGE_REGISTER};
    random_bytes(change.author.bytes, IDENTITY_BYTES);
    int rc = survey_elect(survey, record, NULL, spoiled, &source);
    if (rc == 0)
        rc = registry_change(registry, &change, record, &survey->patience);
    if (rc < 0 || record->sealed)
        return rc;

    survey_canvass(survey, record->ballot, &change.author);
    rc = survey_elect(survey, record, NULL, spoiled, &source);
    if (rc < 0)
        return rc;
    rc = spread(survey, offer_from(record, source, NULL, spoiled), source);
    if (rc == -EBADMSG)
        spoiled_add(spoiled, source);
    if (rc < 0)
        return rc == -EBADMSG ? -EUCLEAN : rc;
    change.kind = CHANGE_SEAL_CHOSEN;
    change.ballot = record->ballot;
    change.position = (struct position){record->ballot, source->report.state.position.index};
    memcpy(change.root, source->report.state.root, HASH_BYTES);
    rc = registry_change(registry, &change, record, &survey->patience);
    return rc < 0 ? rc : 1;
}

static int seal_through(const struct seal_request *request, struct registry *registry,
                        struct record *record, struct spoiled *spoiled)
{
    struct patience patience = patience_for(FOREVER);
    int rc = registry_read(registry, record, &patience);
    if (rc < 0 || record->sealed)
        return rc;
    struct address_list backups = request->config->backups;
    config_reload_addresses(request->config, &backups, NULL);
    if (request->member) {
        int place = configuration_find(&record->active, request->member);
        if (place < 0)
            return 0;
        text_copy(record->active.backups[place].address, ADDRESS_BYTES, request->config->listen);
    }
    struct survey *survey =
        survey_take(request->config, &backups, record, request->keys, &patience);
    rc = seal_from(survey, registry, record, spoiled);
    survey_free(survey);
    return rc;
}

int seal_survivors(const struct seal_request *request, struct record *record)
{
    struct registry registry;
    int rc = registry_open(&registry, request->config, request->keys);
    struct spoiled spoiled = {0};
    for (bool again = rc == 0; again; again = rc == -EUCLEAN && spoiled.count <= CANDIDATES_MAX)
        rc = seal_through(request, &registry, record, &spoiled);
    registry_release(&registry);
    return rc;
}
