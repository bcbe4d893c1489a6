/* `seal`: R10 on the owner's word, when the primary is gone. */
#include "admin/admin.h"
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
