#include <rollbaccine/rollbaccine.h>

#include <stdlib.h>

#include "base/memory.h"
#include "base/notice.h"
#include "node/admin.h"
#include "node/backup.h"
#include "node/key_file.h"
#include "node/primary.h"
#include "node/protect.h"

_Static_assert(ROLLBACCINE_BLOCK_BYTES == BLOCK_BYTES, "one block size");
_Static_assert((int)ROLLBACCINE_LOG_ERROR == (int)NOTICE_ERROR, "one scale of levels");

struct rollbaccine_settings {
    struct config config;
};

/* The settings with the config file applied, and the key that it names. */
struct credentials {
    struct config config;
    struct keyring keys;
};

struct rollbaccine_backup {
    struct credentials *credentials;
    struct backup *backup;
};

struct rollbaccine_volume {
    struct credentials *credentials;
    struct primary *primary;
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

static struct credentials *credentials_new(const struct rollbaccine_settings *settings)
{
    protect_from_core_dumps();
    struct credentials *credentials = memory_new(sizeof *credentials);
    credentials->config = settings->config;
    return credentials;
}

static void credentials_free(struct credentials *credentials)
{
    secret_wipe(&credentials->keys, sizeof credentials->keys);
    free(credentials);
}

static int require(const struct config *config, const char *key)
{
    if (!key || config_has(config, key))
        return 0;
    return fail(ROLLBACCINE_WRONG_USAGE, "\"%s\" is missing; give it on the command line", key);
}

/* `needed` names a setting that must be in the one place or the other, or is NULL. */
static int credentials_load(struct credentials *credentials, const char *needed)
{
    int rc = config_load(&credentials->config);
    /* What is missing from the command line is the likelier mistake. */
    if ((rc == 0 || rc == -ENOENT) && require(&credentials->config, needed) < 0)
        return ROLLBACCINE_WRONG_USAGE;
    return rc < 0 ? rc : key_file_load(&credentials->config, &credentials->keys);
}

static int finish_command(int rc, struct credentials *credentials, json_t *result, char **json)
{
    if (rc == 0) {
        *json = json_dumps(result, JSON_INDENT(2) | JSON_REAL_PRECISION(4));
        ensure(*json != NULL);
    }
    json_decref(result);
    credentials_free(credentials);
    return rc;
}

static int run_command(admin_command *command, const char *needed,
                       const struct rollbaccine_settings *settings, char **json)
{
    struct credentials *credentials = credentials_new(settings);
    json_t *result = json_object();
    int rc = credentials_load(credentials, needed);
    if (rc == 0)
        rc = command(&credentials->config, &credentials->keys, result);
    return finish_command(rc, credentials, result, json);
}

int rollbaccine_init(const struct rollbaccine_settings *settings, char **json)
{
    struct credentials *credentials = credentials_new(settings);
    json_t *result = json_object();
    int rc = require(&credentials->config, "disk");
    if (rc == 0)
        rc = admin_init(&credentials->config, result);
    return finish_command(rc, credentials, result, json);
}

int rollbaccine_format(const struct rollbaccine_settings *settings, char **json)
{
    return run_command(admin_format, "disk", settings, json);
}

int rollbaccine_status(const struct rollbaccine_settings *settings, char **json)
{
    return run_command(admin_status, NULL, settings, json);
}

int rollbaccine_seal(const struct rollbaccine_settings *settings, char **json)
{
    return run_command(admin_seal, NULL, settings, json);
}

int rollbaccine_salvage(const struct rollbaccine_settings *settings, char **json)
{
    return run_command(admin_salvage, "disk", settings, json);
}

int rollbaccine_configure(const struct rollbaccine_settings *settings, char **json)
{
    return run_command(admin_configure, NULL, settings, json);
}

int rollbaccine_scrub(const struct rollbaccine_settings *settings, char **json,
                      void (*progress)(void *context, double fraction), void *context)
{
    struct credentials *credentials = credentials_new(settings);
    json_t *result = json_object();
    int rc = credentials_load(credentials, NULL);
    if (rc == 0)
        rc = admin_scrub(&credentials->config, &credentials->keys, result, progress, context);
    return finish_command(rc, credentials, result, json);
}

int rollbaccine_backup_start(struct rollbaccine_backup **backup,
                             const struct rollbaccine_settings *settings)
{
    struct rollbaccine_backup started = {credentials_new(settings), NULL};
    const struct config *config = &started.credentials->config;
    int rc = credentials_load(started.credentials, "disk");
    if (rc == 0)
        rc = require(config, "listen");
    if (rc == 0) {
        protect_memory(false);
        rc = backup_start(&started.backup, config, &started.credentials->keys);
    }
    if (rc < 0) {
        credentials_free(started.credentials);
        return rc;
    }
    *backup = memory_new(sizeof **backup);
    **backup = started;
    return 0;
}

int rollbaccine_backup_stop(struct rollbaccine_backup *backup)
{
    int rc = backup_stop(backup->backup);
    credentials_free(backup->credentials);
    free(backup);
    return rc;
}

int rollbaccine_open(struct rollbaccine_volume **volume,
                     const struct rollbaccine_settings *settings, bool (*cancelled)(void *context),
                     void *context)
{
    struct rollbaccine_volume opened = {credentials_new(settings), NULL, false};
    struct patience patience = {FOREVER, cancelled, context, 0};
    int rc = credentials_load(opened.credentials, "disk");
    if (rc == 0)
        rc = primary_open(&opened.primary, &opened.credentials->config, &opened.credentials->keys,
                          &patience);
    if (rc < 0) {
        credentials_free(opened.credentials);
        return rc;
    }
    *volume = memory_new(sizeof **volume);
    **volume = opened;
    return 0;
}

int rollbaccine_start(struct rollbaccine_volume *volume)
{
    protect_memory(true);
    int rc = primary_start(volume->primary);
    volume->started = rc == 0;
    return rc;
}

int rollbaccine_close(struct rollbaccine_volume *volume)
{
    int rc = primary_close(volume->primary);
    credentials_free(volume->credentials);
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
