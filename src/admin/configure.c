/* `configure`: changes f and the durability of a sealed volume. */
#include <errno.h>

#include "admin/admin.h"
#include "base/notice.h"
#include "cluster/registry.h"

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
