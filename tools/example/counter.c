/* A counter that cannot be rolled back: prints how many times it has run on a volume.
 *
 *     cc counter.c $(pkg-config --cflags --libs rollbaccine) -o counter
 *     ./counter vol.conf p.img
 */
#include <inttypes.h>
#include <rollbaccine/rollbaccine.h>
#include <signal.h>
#include <stdio.h>

static int count(struct rollbaccine_volume *volume)
{
    uint64_t runs = 0;
    int rc = rollbaccine_start(volume);
    if (rc == 0)
        rc = rollbaccine_read(volume, &runs, sizeof runs, 0);
    runs++;
    /* Act on a write only once it is durable. */
    if (rc == 0)
        rc = rollbaccine_write(volume, &runs, sizeof runs, 0, true);
    if (rc == 0)
        printf("%" PRIu64 "\n", runs);
    return rc;
}

static bool succeeded(int rc)
{
    if (rc < 0)
        fprintf(stderr, "counter: %s\n", rollbaccine_error());
    return rc == 0;
}

int main(int argc, char **argv)
{
    if (argc != 3) {
        fprintf(stderr, "Usage: counter CONFIG DISK\n");
        return 2;
    }
    signal(SIGPIPE, SIG_IGN);
    struct rollbaccine_settings *settings = rollbaccine_settings_new();
    struct rollbaccine_volume *volume = NULL;
    bool opened = succeeded(rollbaccine_settings_set(settings, "config", argv[1])) &&
                  succeeded(rollbaccine_settings_set(settings, "disk", argv[2])) &&
                  succeeded(rollbaccine_open(&volume, settings, NULL, NULL));
    rollbaccine_settings_free(settings);
    if (!opened)
        return 1;
    bool counted = succeeded(count(volume));
    return succeeded(rollbaccine_close(volume)) && counted ? 0 : 1;
}
