#include "matchmaker/matchmaker.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>

#include "base/error.h"
#include "base/file.h"
#include "matchmaker/file_register.h"

int matchmaker_resolve_url(char resolved[MATCHMAKER_URL_BYTES], const char *directory,
                           const char *url)
{
    const char *path = file_register_path(url);
    if (!path)
        return fail(-EINVAL, "\"%s\" is not a matchmaker that this release has; use file:PATH",
                    url);
    char absolute[PATH_MAX];
    int rc = path_resolve(absolute, directory, path);
    if (rc == 0)
        snprintf(resolved, MATCHMAKER_URL_BYTES, "file:%s", absolute);
    return rc;
}

int matchmaker_open(struct matchmaker **matchmaker, const struct matchmaker_settings *settings,
                    const char *volume)
{
    (void)volume;
    if (settings->url_count != 1)
        return fail(-EINVAL, "a volume needs exactly one file: matchmaker");
    *matchmaker = file_register_new(file_register_path(settings->urls[0]));
    return 0;
}
