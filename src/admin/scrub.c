/* `scrub`: has every running node verify its disk, and waits for them. */
#include <errno.h>

#include "admin/admin.h"
#include "admin/view.h"
#include "base/notice.h"

#define SCRUB_POLL_MS 20

/* Asks, and returns how much of a pass that began after `before` is done, from 0 to 1. */
static double poll_scrub(struct candidate *node, enum message_type type,
                         const struct scrub_report *before, uint64_t volume_blocks)
{
    const struct report *report = &node->report;
    if (!node->peer)
        return 1;
    int rc = peer_ask(node->peer, type, 0, NULL, &node->report);
    if (rc == 0 && (report->state.partial || report->role == ROLE_RECOVERING || report->stopping))
        rc = fail(-EBUSY, "it is %s", report->stopping ? "stopping" : "taking on a state");
    if (rc < 0)
        candidate_dismiss(node);
    if (rc < 0 || (before && report->scrub.passes_finished > before->passes_started))
        return 1;
    bool begun = before && report->scrub.passes_started > before->passes_started;
    return begun ? (double)report->scrub.next_block / (double)(volume_blocks + 1) : 0;
}

static json_t *describe_pass(const struct candidate *node, const struct scrub_report *before)
{
    struct scrub_report pass = node->report.scrub;
    if (!node->peer)
        return json_pack("{so sb so}", "address", describe_text(node->address), "scrubbed", false,
                         "problem", describe_text(node->problem));
    return json_pack("{so sb so so so}", "address", describe_text(node->address), "scrubbed", true,
                     "checked_blocks", describe_count(pass.checked_blocks - before->checked_blocks),
                     "repaired_blocks",
                     describe_count(pass.repaired_blocks - before->repaired_blocks),
                     "unrepaired_blocks", describe_count(pass.unrepaired_blocks));
}

int admin_scrub(struct config *config, const struct keyring *keys, json_t *result)
{
    struct view *view = view_take(config, keys);
    uint64_t volume_blocks = view->backups->volume_blocks;
    struct candidate *nodes[CANDIDATES_MAX + 1];
    struct scrub_report before[CANDIDATES_MAX + 1] = {0};
    size_t count = view->backups->count + 1;
    for (size_t i = 0; i < count; i++) {
        nodes[i] = i == 0 ? &view->primary : &view->backups->candidates[i - 1];
        poll_scrub(nodes[i], MESSAGE_SCRUB, NULL, volume_blocks);
        before[i] = nodes[i]->report.scrub;
    }
    notice_progress("scrubbing", 0);
    for (double slowest = 0; slowest < 1;) {
        clock_sleep_ms(SCRUB_POLL_MS);
        slowest = 1;
        for (size_t i = 0; i < count; i++) {
            double done = poll_scrub(nodes[i], MESSAGE_QUERY, &before[i], volume_blocks);
            slowest = done < slowest ? done : slowest;
        }
        notice_progress("scrubbing", slowest);
    }
    json_t *backups = json_array();
    for (size_t i = 1; i < count; i++)
        json_array_append_new(backups, describe_pass(nodes[i], &before[i]));
    json_object_set_new(result, "primary", describe_pass(&view->primary, &before[0]));
    json_object_set_new(result, "backups", backups);
    view_free(view);
    return 0;
}
