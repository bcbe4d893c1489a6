#include <stdlib.h>

#include "ccf_app.h"
#include "cli.h"

int make_ccf_proposal(const struct rollbaccine_settings *settings, char **json)
{
    (void)settings;
    json_t *metadata = json_loadb((const char *)ccf_app_metadata, sizeof ccf_app_metadata, 0, NULL);
    json_t *proposal =
        json_pack("{s[{ss s{s{so s[{ss ss%}]}}}]}", "actions", "name", "set_js_app", "args",
                  "bundle", "metadata", metadata, "modules", "name", "app.js", "module",
                  (const char *)ccf_app_module, sizeof ccf_app_module);
    *json = json_dumps(proposal, JSON_INDENT(2));
    json_decref(proposal);
    if (!*json)
        abort();
    return 0;
}
