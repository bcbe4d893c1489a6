#include "api/supervisor.h"

#include <stdlib.h>
#include <systemd/sd-daemon.h>
#include <unistd.h>

#include "base/notice.h"
#include "base/text.h"

int supervisor_take_key(struct config *config)
{
    const char *directory = secure_getenv("CREDENTIALS_DIRECTORY");
    char path[PATH_MAX] = "";
    if (!directory || config_has(config, "key"))
        return 0;
    text_append(path, sizeof path, "%s/rollbaccine.key", directory);
    return access(path, F_OK) == 0 ? config_set(config, "key", path) : 0;
}

static void show_status(int level, const char *line)
{
    (void)level;
    sd_notifyf(0, "STATUS=%.*s", (int)strcspn(line, "\n"), line);
}

void supervisor_follow_log(void)
{
    notice_observe(show_status);
}

void supervisor_ready(void)
{
    sd_notify(0, "READY=1");
}
