#include "admin/view.h"

#include <errno.h>
#include <stdlib.h>

#include "base/memory.h"
#include "base/text.h"
#include "cluster/registry.h"

struct view *view_take(const struct config *config, const struct keyring *keys)
{
    struct view *view = memory_new(sizeof *view);
    struct patience patience = patience_for(FOREVER);
    struct registry registry;
    view->has_record = registry_open(&registry, config, keys) == 0 &&
                       registry_read(&registry, &view->record, &patience) == 0;
    text_copy(view->record_problem, sizeof view->record_problem, error_text());
    registry_release(&registry);

    view->backups = survey_take(config, &config->backups, view->has_record ? &view->record : NULL,
                                keys, &patience);
    struct candidate *primary = &view->primary;
    config_control_address(config, primary->address);
    int rc = peer_connect(&primary->peer, primary->address, keys, config->size_bytes / BLOCK_BYTES,
                          &patience);
    if (rc < 0 || (rc = peer_ask(primary->peer, MESSAGE_QUERY, 0, NULL, &primary->report)) < 0)
        candidate_dismiss(primary);
    view->primary_is_stuck = rc == -ETIMEDOUT && primary->address[0] == '@';
    return view;
}

void view_free(struct view *view)
{
    peer_close(&view->primary.peer);
    survey_free(view->backups);
    free(view);
}

const struct link_report *view_link(const struct view *view, const struct candidate *backup)
{
    const struct report *report = &view->primary.report;
    for (uint32_t i = 0; view->primary.peer && i < report->link_count; i++)
        if (strcmp(report->links[i].address, backup->address) == 0)
            return &report->links[i];
    return NULL;
}

bool view_is_member(const struct view *view, const struct candidate *backup)
{
    const struct record *record = &view->record;
    return backup->peer && view->has_record && (!record->sealed || record->yielding) &&
           configuration_find(&record->active, &backup->report.identity) >= 0;
}
