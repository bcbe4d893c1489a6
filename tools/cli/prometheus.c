/* `status` in Prometheus's text format. */
#include <stdio.h>
#include <string.h>

#include "cli.h"

/* A value is `key`, in the member `within` if that is set, times `scale`. */
struct metric {
    const char *name;
    const char *help;
    const char *within;
    const char *key;
    double scale;
};

static const struct metric volume_metrics[] = {
    {"healthy", "1 if the volume is served with every backup following.", NULL, "healthy", 1},
    {"size_bytes", "The volume's size.", NULL, "size_bytes", 1},
    {"copies", "Running nodes whose disks hold every flushed write.", NULL, "copies", 1},
    {"sealed", "1 if the volume is stopped and sealed.", "record", "sealed", 1},
    {"ballot", "The highest ballot.", "record", "ballot", 1},
    {"salvages_total", "Times that the volume was salvaged.", "record", "salvages", 1},
};

static const struct metric node_metrics[] = {
    {"node_up", "1 if the node answers.", NULL, "reachable", 1},
    {"node_attested", "1 if the node got its key by attestation.", NULL, "attested", 1},
    {"write_index", "The node's last write.", "position", "index", 1},
    {"lag_writes", "Writes that the backup has yet to acknowledge.", NULL, "lag_writes", 1},
    {"flushes_total", "Flushes and FUA writes.", NULL, "flushes", 1},
    {"flush_seconds_total", "Time spent in them.", NULL, "flush_wait_us", 1e-6},
    {"copied_blocks_total", "Blocks fetched in order to catch up.", NULL, "copied_blocks", 1},
    {"integrity_failures_total", "Blocks that failed their check.", "scrub", "damaged_blocks", 1},
    {"repairs_total", "Blocks that were repaired.", "scrub", "repaired_blocks", 1},
    {"unrepaired_blocks", "Blocks with no good copy at the last scrub.", "scrub",
     "unrepaired_blocks", 1},
    {"scrub_running", "1 while a scrub is under way.", "scrub", "running", 1},
    {"scrub_progress_ratio", "How far the latest scrub has got.", "scrub", "progress", 1},
};

static void print_heading(const struct metric *metric)
{
    printf("# HELP rollbaccine_%s %s\n# TYPE rollbaccine_%s %s\n", metric->name, metric->help,
           metric->name, strstr(metric->name, "_total") ? "counter" : "gauge");
}

/* `node` is NULL for a metric of the whole volume. */
static void print_sample(const struct metric *metric, const json_t *result, const json_t *object,
                         const char *node)
{
    const json_t *value = json_object_get(
        metric->within ? json_object_get(object, metric->within) : object, metric->key);
    if (!json_is_number(value) && !json_is_boolean(value))
        return;
    printf("rollbaccine_%s{volume=\"%s\"", metric->name,
           json_string_value(json_object_get(result, "volume")));
    if (node) {
        printf(",node=\"");
        for (; *node; node++)
            printf("%s%c", strchr("\"\\", *node) ? "\\" : "", *node);
        printf("\"");
    }
    printf("} %.15g\n", (json_is_true(value) + json_number_value(value)) * metric->scale);
}

void print_prometheus(const struct invocation *invocation, const json_t *result)
{
    (void)invocation;
    const json_t *backups = json_object_get(result, "backups");
    for (size_t i = 0; i < COUNT_OF(volume_metrics); i++) {
        print_heading(&volume_metrics[i]);
        print_sample(&volume_metrics[i], result, result, NULL);
    }
    for (size_t i = 0; i < COUNT_OF(node_metrics); i++) {
        print_heading(&node_metrics[i]);
        print_sample(&node_metrics[i], result, json_object_get(result, "primary"), "primary");
        for (size_t j = 0; j < json_array_size(backups); j++) {
            const json_t *backup = json_array_get(backups, j);
            print_sample(&node_metrics[i], result, backup,
                         json_string_value(json_object_get(backup, "address")));
        }
    }
}
