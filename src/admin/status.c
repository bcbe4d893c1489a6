/* `status`: the record, every node, and what they add up to. */
#include "admin/admin.h"
#include "admin/view.h"
#include "base/text.h"
#include "protocol/change.h"

static json_t *describe_problem(const char *problem)
{
    return problem[0] ? describe_text(problem) : json_null();
}

static json_t *describe_scrub(const struct scrub_report *scrub, uint64_t volume_blocks)
{
    bool running = scrub->passes_started > scrub->passes_finished;
    return json_pack("{sb sf so so so so so}", "running", running, "progress",
                     (double)scrub->next_block / (double)volume_blocks, "last_pass",
                     describe_count(scrub->passes_finished), "checked_blocks",
                     describe_count(scrub->checked_blocks), "damaged_blocks",
                     describe_count(scrub->damaged_blocks), "repaired_blocks",
                     describe_count(scrub->repaired_blocks), "unrepaired_blocks",
                     describe_count(scrub->unrepaired_blocks));
}

static json_t *describe_node(const struct view *view, const struct candidate *node)
{
    static const char *const roles[] = {"backup", "recovering", "primary", "replaced"};
    const struct report *report = &node->report;
    json_t *described = node->peer ? describe_state(&report->state) : json_object();
    json_object_set_new(described, "address", describe_text(node->address));
    json_object_set_new(described, "reachable", json_boolean(node->peer));
    json_object_set_new(described, "problem",
                        describe_problem(node->peer ? report->problem : node->problem));
    if (!node->peer)
        return described;
    json_object_set_new(described, "role", json_string(roles[report->role]));
    json_object_set_new(described, "identity",
                        describe_hex(report->identity.bytes, IDENTITY_BYTES));
    json_object_set_new(described, "attested", json_boolean(report->attested));
    json_object_set_new(described, "copied_blocks", describe_count(report->copied_blocks));
    json_object_set_new(described, "scrub",
                        describe_scrub(&report->scrub, view->backups->volume_blocks));
    if (report->role != ROLE_BACKUP) {
        json_object_set_new(described, "flushes", describe_count(report->flushes));
        json_object_set_new(described, "flush_wait_us", describe_count(report->flush_wait_us));
    }
    return described;
}

static const struct link_report *find_link(const struct view *view, const struct candidate *backup)
{
    const struct report *report = &view->primary.report;
    for (uint32_t i = 0; view->primary.peer && i < report->link_count; i++)
        if (strcmp(report->links[i].address, backup->address) == 0)
            return &report->links[i];
    return NULL;
}

static bool is_member(const struct view *view, const struct candidate *backup)
{
    return backup->peer && view->has_record && !view->record.sealed &&
           configuration_find(&view->record.active, &backup->report.identity) >= 0;
}

/* Whether the backup is getting the writes of the current primary. */
static bool is_following(const struct view *view, const struct candidate *backup)
{
    const struct link_report *link = find_link(view, backup);
    return is_member(view, backup) && backup->report.driven && !backup->report.state.partial &&
           backup->report.promise.ballot == view->record.active.ballot &&
           (!link || link->standing == STANDING_STREAMING);
}

static json_t *describe_backup(const struct view *view, const struct candidate *backup)
{
    static const char *const standings[] = {"down", "copying", "joining", "streaming"};
    const struct link_report *link = find_link(view, backup);
    json_t *described = describe_node(view, backup);
    json_object_set_new(described, "member", json_boolean(is_member(view, backup)));
    json_object_set_new(described, "link",
                        link ? json_string(standings[link->standing]) : json_null());
    json_object_set_new(described, "lag_writes",
                        link ? describe_count(link->lag_writes) : json_null());
    if (link && link->problem[0] && backup->peer && !backup->report.problem[0])
        json_object_set_new(described, "problem", describe_text(link->problem));
    return described;
}

static void note_trouble(char *text, size_t size, const char *name, const struct candidate *node)
{
    const struct report *report = &node->report;
    if (node->peer && report->problem[0])
        text_append(text, size, "; %s: %s", name, report->problem);
    if (node->peer && report->scrub.unrepaired_blocks > 0)
        text_append(text, size, "; %s has %" PRIu64 " blocks with no good copy", name,
                    report->scrub.unrepaired_blocks);
}

static const char *judge_serving(const struct view *view, char *summary, size_t size)
{
    char troubles[ERROR_BYTES] = "";
    uint32_t following = 0;
    note_trouble(troubles, sizeof troubles, "the primary", &view->primary);
    for (size_t i = 0; i < view->backups->count; i++) {
        const struct candidate *backup = &view->backups->candidates[i];
        following += is_following(view, backup);
        if (backup->configured && !is_following(view, backup))
            text_append(troubles, sizeof troubles, "; backup %s is %s", backup->address,
                        backup->peer ? "catching up" : "not answering");
        note_trouble(troubles, sizeof troubles, backup->address, backup);
    }
    if (following < view->record.faults) {
        text_append(summary, size,
                    "too few backups are following, so flushes wait%s. Bring the backups back, and "
                    "keep the primary running",
                    troubles);
        return "blocked";
    }
    if (troubles[0])
        text_append(summary, size, "serving%s. See the runbook", troubles);
    else
        text_append(summary, size, "serving, and all flushed data is protected");
    return troubles[0] ? "degraded" : "healthy";
}

/* Returns the volume's condition in a word, and explains it in `summary`. */
static const char *judge(const struct view *view, char *summary, size_t size)
{
    const struct report *primary = view->primary.peer ? &view->primary.report : NULL;
    bool heard = false;
    for (size_t i = 0; i < view->backups->count; i++)
        heard |= is_following(view, &view->backups->candidates[i]);
    if (primary && primary->role == ROLE_RECOVERING) {
        text_append(summary, size, "%s",
                    primary->problem[0] ? primary->problem : "copying a state");
        return "recovering";
    }
    if (primary && (primary->role == ROLE_REPLACED ||
                    (view->has_record && !record_is_led_by(&view->record, &primary->identity)))) {
        text_append(summary, size, "the primary on this machine was replaced; stop it");
        return "replaced";
    }
    if (!view->has_record) {
        text_append(summary, size, "%s", view->record_problem);
        return "unknown";
    }
    if (view->record.sealed) {
        text_append(summary, size, "sealed; start the backups and a primary to serve it");
        return "stopped";
    }
    if (primary || heard)
        return judge_serving(view, summary, size);
    text_append(summary, size,
                "no primary answers, and the volume is not sealed; keep the backups "
                "running, and start a primary or run \"rollbaccine seal\"");
    return "down";
}

int admin_status(struct config *config, const struct keyring *keys, json_t *result)
{
    struct view *view = view_take(config, keys);
    char summary[ERROR_BYTES] = "";
    const char *condition = judge(view, summary, sizeof summary);
    json_t *backups = json_array();
    for (size_t i = 0; i < view->backups->count; i++)
        json_array_append_new(backups, describe_backup(view, &view->backups->candidates[i]));
    json_object_update_new(
        result,
        json_pack("{so so sb ss so so so so}", "volume",
                  describe_hex(keys->volume_id, VOLUME_ID_BYTES), "size_bytes",
                  describe_count(config->size_bytes), "healthy", strcmp(condition, "healthy") == 0,
                  "condition", condition, "summary", describe_text(summary), "record",
                  view->has_record ? describe_record(&view->record) : json_null(), "primary",
                  describe_node(view, &view->primary), "backups", backups));
    view_free(view);
    return 0;
}
