/* The commands that change the record of a volume that is not being served. */
#include <errno.h>

#include "admin/admin.h"
#include "admin/salvage.h"
#include "base/notice.h"
#include "cluster/registry.h"
#include "cluster/sealer.h"

int admin_seal(struct config *config, const struct keyring *keys, json_t *result)
{
    struct record record;
    int rc = seal_survivors(&(struct seal_request){config, keys, NULL}, &record);
    if (rc < 0)
        return fail_context(rc, "cannot seal");
    json_object_set_new(result, "changed", json_boolean(rc > 0));
    json_object_set_new(result, "record", describe_record(&record));
    return 0;
}

int admin_salvage(struct config *config, const struct keyring *keys, json_t *result)
{
    struct record blank = record_for_new_volume(config->size_bytes / BLOCK_BYTES,
                                                admin_default_faults(config), DURABILITY_DISK, 0);
    admin_choose_protection(config, &blank.faults, &blank.durability);
    struct salvage_report report;
    int rc = salvage_run(config, keys, &blank, &report);
    if (rc < 0)
        return rc;
    json_object_set_new(result, "changed", json_boolean(config->accept_rollback));
    json_object_set_new(result, "disk", describe_state(&report.state));
    json_object_set_new(result, "record",
                        report.has_record ? describe_record(&report.record) : json_null());
    bool ahead = position_before(report.state.position, report.furthest);
    json_object_set_new(result, "backup_ahead",
                        ahead ? describe_text(report.furthest_address) : json_null());
    return 0;
}

static int configure(const struct config *config, struct registry *registry, struct record *record)
{
    struct patience patience = patience_for(FOREVER);
    int rc = registry_read(registry, record, &patience);
    if (rc < 0)
        return rc;
    struct change change = {CHANGE_CONFIGURE, .faults = record->faults,
                            .durability = record->durability};
    admin_choose_protection(config, &change.faults, &change.durability);
    rc = registry_change(registry, &change, record, &patience);
    if (rc == -ENOLCK)
        return fail(rc, "the volume is not sealed; stop its primary or, if that is gone, run "
                        "\"rollbaccine seal\"");
    if (rc == 0 && check_backup_count(config->backups.count, record->faults) < 0)
        notice(NOTICE_WARNING, "%s; edit %s before the next start", error_text(), config->path);
    return rc;
}

int admin_configure(struct config *config, const struct keyring *keys, json_t *result)
{
    if (!config_has(config, "faults") && !config_has(config, "durability"))
        return fail(-EDOM, "nothing to change; give --faults or --durability");
    struct registry registry;
    struct record record;
    int rc = registry_open(&registry, config, keys);
    if (rc == 0)
        rc = configure(config, &registry, &record);
    if (rc == 0)
        json_object_set_new(result, "record", describe_record(&record));
    registry_release(&registry);
    return rc;
}
