#include <rollbaccine/rollbaccine.h>

#include <stdlib.h>

#include "admin/admin.h"
#include "api/access.h"
#include "api/provisioned.h"
#include "api/supervisor.h"
#include "backup/backup.h"
#include "base/memory.h"
#include "base/notice.h"
#include "base/protect.h"
#include "cluster/credentials.h"
#include "primary/primary.h"
#include "primary/provision.h"

_Static_assert(ROLLBACCINE_BLOCK_BYTES == BLOCK_BYTES, "one block size");
_Static_assert((int)ROLLBACCINE_LOG_ERROR == (int)NOTICE_ERROR, "one scale of levels");

struct rollbaccine_settings {
    struct config config;
};

struct rollbaccine_backup {
    struct credentials *credentials;
    struct backup *backup;
};

struct rollbaccine_volume {
    struct credentials *credentials;
    struct patience patience;
    /* A keyless volume has none until it is started. */
    struct primary *primary;
    struct provisioned *provisioned;
    bool started;
};

const char *rollbaccine_version(void)
{
    return ROLLBACCINE_VERSION;
}

const char *rollbaccine_error(void)
{
    return error_text();
}

void rollbaccine_set_log(void (*sink)(int level, const char *line))
{
    notice_redirect(sink);
}

struct rollbaccine_settings *rollbaccine_settings_new(void)
{
    struct rollbaccine_settings *settings = memory_new(sizeof *settings);
    config_defaults(&settings->config);
    return settings;
}

int rollbaccine_settings_set(struct rollbaccine_settings *settings, const char *key,
                             const char *value)
{
    return config_set(&settings->config, key, value) < 0 ? ROLLBACCINE_WRONG_USAGE : 0;
}

void rollbaccine_settings_free(struct rollbaccine_settings *settings)
{
    free(settings);
}

/* What a call needs, besides a config. */
enum needs {
    NEEDS_DISK = 1,
    NEEDS_LISTEN = 2,
    NEEDS_KEY_FILE = 4,
    NEEDS_NODE = 8
};

static int require(const struct config *config, const char *key)
{
    if (config_has(config, key))
        return 0;
    return fail(ROLLBACCINE_WRONG_USAGE, "\"%s\" is missing; give it on the command line", key);
}

static int load_config(struct credentials *credentials, unsigned needs)
{
    struct config *config = &credentials->config;
    int rc = supervisor_take_key(config);
    if (rc == 0)
        rc = config_load(config);
    /* What is missing from the command line is the likelier mistake. */
    if ((rc == 0 || rc == -ENOENT) && (((needs & NEEDS_DISK) && require(config, "disk") < 0) ||
                                       ((needs & NEEDS_LISTEN) && require(config, "listen") < 0) ||
                                       ((needs & NEEDS_NODE) && require(config, "node") < 0)))
        return ROLLBACCINE_WRONG_USAGE;
    if (rc < 0 || !credentials_are_keyless(credentials))
        return rc;
    if (needs & NEEDS_KEY_FILE)
        return fail(-ENOKEY, "%s: names no key file; run this where the owner keeps the key",
                    config->path);
    if (require(config, "listen") < 0)
        return fail_context(ROLLBACCINE_WRONG_USAGE,
                            "%s names no key file, so this needs an address to wait for the key at",
                            config->path);
    return 0;
}

static int finish_command(int rc, struct credentials *credentials, json_t *result, char **json)
{
    if (rc == 0) {
        *json = json_dumps(result, JSON_INDENT(2) | JSON_REAL_PRECISION(4));
        rc = *json ? 0 : fail(-EILSEQ, "it was done, but a path in the result is not UTF-8");
    }
    json_decref(result);
    credentials_free(credentials);
    return rc;
}

static int load_all(struct credentials *credentials, unsigned needs)
{
    struct patience patience = patience_for(FOREVER);
    int rc = load_config(credentials, needs);
    if (rc == 0 && credentials_are_keyless(credentials))
        protect_memory(false);
    return rc < 0 ? rc : credentials_get_key(credentials, &patience);
}

static int run_command(admin_command *command, unsigned needs,
                       const struct rollbaccine_settings *settings, char **json)
{
    struct credentials *credentials = credentials_new(&settings->config);
    json_t *result = json_object();
    int rc = load_all(credentials, needs);
    if (rc == 0)
        rc = command(&credentials->config, &credentials->keys, result);
    return finish_command(rc, credentials, result, json);
}

static int run_without_config(int (*command)(struct config *, json_t *),
                              const struct rollbaccine_settings *settings, char **json)
{
    struct credentials *credentials = credentials_new(&settings->config);
    json_t *result = json_object();
    return finish_command(command(&credentials->config, result), credentials, result, json);
}

int rollbaccine_init(const struct rollbaccine_settings *settings, char **json)
{
    return run_without_config(admin_init, settings, json);
}

int rollbaccine_attest_report(const struct rollbaccine_settings *settings, char **json)
{
    return run_without_config(admin_attest_report, settings, json);
}

int rollbaccine_attest_verify(const struct rollbaccine_settings *settings, char **json)
{
    return run_without_config(admin_attest_verify, settings, json);
}

int rollbaccine_attest_fetch(const struct rollbaccine_settings *settings, char **json)
{
    return run_without_config(admin_attest_fetch, settings, json);
}

int rollbaccine_format(const struct rollbaccine_settings *settings, char **json)
{
    return run_command(admin_format, NEEDS_DISK, settings, json);
}

int rollbaccine_status(const struct rollbaccine_settings *settings, char **json)
{
    return run_command(admin_status, NEEDS_KEY_FILE, settings, json);
}

int rollbaccine_seal(const struct rollbaccine_settings *settings, char **json)
{
    return run_command(admin_seal, NEEDS_KEY_FILE, settings, json);
}

int rollbaccine_salvage(const struct rollbaccine_settings *settings, char **json)
{
    return run_command(admin_salvage, NEEDS_DISK, settings, json);
}

int rollbaccine_configure(const struct rollbaccine_settings *settings, char **json)
{
    return run_command(admin_configure, NEEDS_KEY_FILE, settings, json);
}

int rollbaccine_provision(const struct rollbaccine_settings *settings, char **json)
{
    return run_command(admin_provision, NEEDS_KEY_FILE | NEEDS_NODE, settings, json);
}

int rollbaccine_scrub(const struct rollbaccine_settings *settings, char **json)
{
    return run_command(admin_scrub, NEEDS_KEY_FILE, settings, json);
}

int rollbaccine_backup_start(struct rollbaccine_backup **backup,
                             const struct rollbaccine_settings *settings,
                             bool (*cancelled)(void *context), void *context)
{
    struct rollbaccine_backup started = {credentials_new(&settings->config), NULL};
    supervisor_follow_log();
    int rc = load_config(started.credentials, NEEDS_DISK | NEEDS_LISTEN);
    if (rc == 0) {
        protect_memory(false);
        rc = credentials_get_key(started.credentials,
                                 &(struct patience){FOREVER, cancelled, context, 0});
    }
    if (rc == 0)
        rc = credentials_share(started.credentials);
    if (rc == 0)
        rc =
            backup_start(&started.backup, &started.credentials->config, &started.credentials->keys);
    if (rc < 0) {
        credentials_free(started.credentials);
        return rc;
    }
    *backup = memory_new(sizeof **backup);
    **backup = started;
    supervisor_ready();
    return 0;
}

int rollbaccine_backup_stop(struct rollbaccine_backup *backup)
{
    return rollbaccine_backup_stop_with(backup, NULL, NULL);
}

int rollbaccine_backup_stop_with(struct rollbaccine_backup *backup,
                                 bool (*cancelled)(void *context), void *context)
{
    int rc = backup_stop(backup->backup, &(struct patience){FOREVER, cancelled, context});
    credentials_free(backup->credentials);
    free(backup);
    return rc;
}

static int open_primary(struct rollbaccine_volume *volume)
{
    struct credentials *credentials = volume->credentials;
    int rc = credentials_get_key(credentials, &volume->patience);
    return rc < 0 ? rc
                  : primary_open(&volume->primary, &credentials->config, &credentials->keys,
                                 &volume->patience);
}

/* Without the key, all that can be checked is that the disk is there and free. */
static int check_disk(const struct config *config)
{
    struct disk *disk = NULL;
    int rc = disk_open(&disk, config->disk, config->direct);
    disk_close(disk);
    return rc;
}

int rollbaccine_open(struct rollbaccine_volume **volume,
                     const struct rollbaccine_settings *settings, bool (*cancelled)(void *context),
                     void *context)
{
    struct rollbaccine_volume opened = {credentials_new(&settings->config),
                                        {FOREVER, cancelled, context, 0}};
    supervisor_follow_log();
    int rc = load_config(opened.credentials, NEEDS_DISK);
    if (rc == 0)
        rc = credentials_are_keyless(opened.credentials) ? check_disk(&opened.credentials->config)
                                                         : open_primary(&opened);
    if (rc < 0) {
        credentials_free(opened.credentials);
        return rc;
    }
    opened.provisioned = provisioned_new(rollbaccine_size(&opened) / BLOCK_BYTES);
    *volume = memory_new(sizeof **volume);
    **volume = opened;
    return 0;
}

int rollbaccine_check_access(const struct rollbaccine_volume *volume)
{
    return access_check(&volume->credentials->config, volume->primary != NULL);
}

int rollbaccine_start(struct rollbaccine_volume *volume)
{
    protect_memory(true);
    int rc = rollbaccine_check_access(volume);
    if (rc == 0 && !volume->primary)
        rc = open_primary(volume);
    /* Before recovery, which may need backups that need the key. */
    if (rc == 0)
        rc = credentials_share(volume->credentials);
    if (rc == 0)
        rc = primary_start(volume->primary);
    volume->started = rc == 0;
    if (rc == 0)
        supervisor_ready();
    return rc;
}

int rollbaccine_close(struct rollbaccine_volume *volume)
{
    return rollbaccine_close_with(volume, NULL, NULL);
}

int rollbaccine_close_with(struct rollbaccine_volume *volume, bool (*cancelled)(void *context),
                           void *context)
{
    struct patience interruption = {FOREVER, cancelled, context};
    int rc = volume->primary ? primary_close(volume->primary, &interruption) : 0;
    credentials_free(volume->credentials);
    free(volume->provisioned);
    free(volume);
    return rc;
}

uint64_t rollbaccine_size(const struct rollbaccine_volume *volume)
{
    return volume->credentials->config.size_bytes;
}

static int check_request(const struct rollbaccine_volume *volume, uint64_t size, uint64_t offset)
{
    if (!volume->started)
        return fail(-EIO, "the volume has not been started");
    if (offset > rollbaccine_size(volume) || size > rollbaccine_size(volume) - offset)
        return fail(-EINVAL, "%" PRIu64 " bytes at %" PRIu64 " lie outside the volume", size,
                    offset);
    return 0;
}

int rollbaccine_read(struct rollbaccine_volume *volume, void *bytes, size_t size, uint64_t offset)
{
    int rc = check_request(volume, size, offset);
    return rc < 0 ? rc : primary_read(volume->primary, bytes, offset, size);
}

static int write_or_zero(struct rollbaccine_volume *volume, const void *bytes, uint64_t size,
                         uint64_t offset, bool durable)
{
    int rc = check_request(volume, size, offset);
    if (rc == 0)
        rc = primary_write(volume->primary, bytes, offset, size);
    if (rc == 0 && (durable || volume->credentials->config.sync_all_writes))
        rc = primary_flush(volume->primary);
    return rc;
}

int rollbaccine_write(struct rollbaccine_volume *volume, const void *bytes, size_t size,
                      uint64_t offset, bool durable)
{
    if (!bytes && size > 0)
        return fail(-EINVAL, "there is nothing to write");
    return write_or_zero(volume, bytes, size, offset, durable);
}

int rollbaccine_zero(struct rollbaccine_volume *volume, uint64_t size, uint64_t offset,
                     bool durable)
{
    return write_or_zero(volume, NULL, size, offset, durable);
}

int rollbaccine_zero_allocated(struct rollbaccine_volume *volume, uint64_t size, uint64_t offset,
                               bool durable)
{
    int rc = check_request(volume, size, offset);
    if (rc == 0 && size > 0) {
        uint64_t first_block = offset / BLOCK_BYTES;
        uint64_t count = divide_up(offset + size, BLOCK_BYTES) - first_block;
        rc = primary_provision(volume->primary, first_block, count);
        if (rc == 0)
            provisioned_add(volume->provisioned, first_block, count);
    }
    return rc < 0 ? rc : write_or_zero(volume, NULL, size, offset, durable);
}

int rollbaccine_flush(struct rollbaccine_volume *volume)
{
    int rc = check_request(volume, 0, 0);
    return rc < 0 ? rc : primary_flush(volume->primary);
}

int rollbaccine_extent(struct rollbaccine_volume *volume, uint64_t size, uint64_t offset,
                       uint64_t *length, bool *zero)
{
    int rc = size > 0 ? check_request(volume, size, offset) : fail(-EINVAL, "the range is empty");
    if (rc < 0)
        return rc;
    uint64_t first_block = offset / BLOCK_BYTES;
    struct run run;
    rc = primary_extent(volume->primary, first_block,
                        divide_up(offset + size, BLOCK_BYTES) - first_block, &run);
    *length = min_u64(size, (first_block + run.count) * BLOCK_BYTES - offset);
    *zero = run.kind == RUN_ZERO;
    return rc;
}

int rollbaccine_allocation(struct rollbaccine_volume *volume, uint64_t size, uint64_t offset,
                           uint64_t *length, bool *zero, bool *hole)
{
    *hole = false;
    int rc = rollbaccine_extent(volume, size, offset, length, zero);
    if (rc < 0 || !*zero)
        return rc;
    uint64_t first_block = offset / BLOCK_BYTES;
    bool provisioned = false;
    uint64_t count =
        provisioned_run(volume->provisioned, first_block,
                        divide_up(offset + *length, BLOCK_BYTES) - first_block, &provisioned);
    *length = min_u64(*length, (first_block + count) * BLOCK_BYTES - offset);
    *hole = !provisioned;
    return 0;
}
