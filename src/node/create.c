/* `init` and `format`. Each checks everything first, and takes back what it made if it fails. */
#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/file.h"
#include "base/memory.h"
#include "base/notice.h"
#include "base/text.h"
#include "crypto/random.h"
#include "io/signature.h"
#include "matchmaker/file_register.h"
#include "node/admin.h"
#include "node/key_file.h"
#include "node/registry.h"
#include "store/store.h"

#define CONFIG_TEXT_BYTES (64 * KIB)

/* A disk that is about to be formatted. */
struct target {
    const char *path;
    struct layout layout;
    /* NULL if the file has yet to be made. */
    struct disk *disk;
    bool made;
    bool grown;
};

/* A missing path there is a mistyped device. /dev/shm is an ordinary file system. */
static bool is_device_path(const char *path)
{
    char directory[PATH_MAX];
    char real[PATH_MAX + 1];
    path_directory(directory, path);
    if (!realpath(directory, real))
        text_copy(real, sizeof real, directory);
    text_append(real, sizeof real, "/");
    return starts_with(real, "/dev/") && !starts_with(real, "/dev/shm/");
}

static int check_blank(const struct target *target)
{
    char found[128] = "a Rollbaccine volume";
    int rc = header_present(target->disk);
    if (rc == 0)
        rc = signature_find(target->path, found, sizeof found);
    if (rc < 0 || !found[0])
        return rc;
    return fail(-EEXIST, "%s: holds %s; pass --force to erase it", target->path, found);
}

static int inspect(struct target *target, const struct config *config)
{
    const char *path = config->disk;
    *target = (struct target){path, layout_for_volume(config->size_bytes / BLOCK_BYTES)};
    struct stat status;
    int rc = disk_open(&target->disk, path, DIRECT_OFF);
    if (rc == -ENOENT && is_device_path(path))
        return fail(rc, "%s: no such device", path);
    if (rc < 0 && rc != -ENOENT)
        return rc;
    if (rc == -ENOENT || (stat(path, &status) == 0 && S_ISREG(status.st_mode) && !status.st_size)) {
        disk_close(target->disk);
        target->disk = NULL;
        return config->size_bytes ? 0 : fail(-EDOM, "%s: has no size yet; give --size", path);
    }
    if (!config->force && (rc = check_blank(target)) < 0)
        return rc;
    uint64_t blocks = disk_blocks(target->disk);
    if (config->size_bytes == 0)
        target->layout = layout_for_volume(max_u64(layout_for_disk(blocks).volume_blocks, 1));
    uint64_t needed = layout_disk_blocks(&target->layout);
    if (blocks < needed)
        return fail(-ENOSPC, "%s: too small: it has %s, and a volume of %s needs %" PRIu64 " bytes",
                    path, format_size(blocks * BLOCK_BYTES).text,
                    format_size(target->layout.volume_blocks * BLOCK_BYTES).text,
                    needed * BLOCK_BYTES);
    return 0;
}

static int make_file(struct target *target)
{
    int fd = open(target->path, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600);
    target->made = fd >= 0;
    if (fd < 0 && errno == EEXIST)
        fd = open(target->path, O_WRONLY | O_CLOEXEC);
    if (fd < 0)
        return fail_errno("cannot create %s", target->path);
    off_t size = (off_t)(layout_disk_blocks(&target->layout) * BLOCK_BYTES);
    int rc = 0;
    if (lseek(fd, 0, SEEK_END) != 0)
        rc = fail(-EBUSY, "%s: in use by another process", target->path);
    else if (ftruncate(fd, size) < 0)
        rc = fail_errno("%s: cannot grow to %s", target->path, format_size((uint64_t)size).text);
    target->grown = rc == 0;
    close(fd);
    if (rc == 0)
        rc = file_sync_name(target->path);
    return rc < 0 ? rc : disk_open(&target->disk, target->path, DIRECT_OFF);
}

static int format(struct target *target, const struct keyring *keys)
{
    int rc = target->disk ? signature_wipe(target->path) : make_file(target);
    if (rc == 0)
        rc = store_format(target->disk, keys, &target->layout);
    if (rc < 0 && target->made)
        unlink(target->path);
    else if (rc < 0 && target->grown && truncate(target->path, 0) < 0)
        notice(NOTICE_WARNING, "%s: could not be made empty again", target->path);
    return rc;
}

static void describe_target(const struct target *target, const struct keyring *keys, json_t *result)
{
    json_object_set_new(result, "volume", describe_hex(keys->volume_id, VOLUME_ID_BYTES));
    json_object_set_new(result, "size_bytes",
                        describe_count(target->layout.volume_blocks * BLOCK_BYTES));
    json_object_set_new(result, "disk", describe_text(target->path));
}

int admin_format(struct config *config, const struct keyring *keys, json_t *result)
{
    struct target target;
    int rc = inspect(&target, config);
    if (rc == 0)
        rc = format(&target, keys);
    describe_target(&target, keys, result);
    disk_close(target.disk);
    return rc;
}

uint32_t admin_default_faults(const struct config *config)
{
    return (config->backups.count + 1) / 2;
}

void admin_choose_protection(const struct config *config, uint32_t *faults,
                             enum durability *durability)
{
    if (config_has(config, "faults"))
        *faults = config->faults;
    if (config_has(config, "durability"))
        *durability = config->durability;
    if (*faults == 0 && *durability != DURABILITY_ANCHORED) {
        if (config_has(config, "durability"))
            notice(NOTICE_WARNING, "with faults=0 the durability is always anchored");
        *durability = DURABILITY_ANCHORED;
    }
}

/* The config's path, with `suffix` in place of ".conf". */
static int sibling_path(char path[PATH_MAX], const char *config_path, const char *suffix)
{
    size_t length = strlen(config_path);
    if (length > strlen(".conf") && strcmp(config_path + length - strlen(".conf"), ".conf") == 0)
        length -= strlen(".conf");
    if (snprintf(path, PATH_MAX, "%.*s%s", (int)length, config_path, suffix) >= PATH_MAX)
        return fail(-ENAMETOOLONG, "%s: the path is too long", config_path);
    return 0;
}

static int choose_paths(struct config *config)
{
    int rc = config_has(config, "key") ? 0 : sibling_path(config->key_path, config->path, ".key");
    if (rc == 0 && config->matchmaker.url_count == 0) {
        char url[MATCHMAKER_URL_BYTES] = "file:";
        rc = sibling_path(url + strlen(url), config->path, ".record");
        if (rc == 0)
            rc = config_set(config, "matchmaker", url);
    }
    const char *paths[] = {config->path, config->key_path,
                           file_register_path(config->matchmaker.urls[0])};
    for (size_t i = 0; rc == 0 && i < COUNT_OF(paths); i++) {
        struct stat status;
        if (paths[i] && lstat(paths[i], &status) == 0)
            rc = fail(-EEXIST,
                      "%s: exists already, and init never overwrites a config, key or "
                      "record; choose another --config",
                      paths[i]);
        else if (paths[i] && strcmp(paths[i], config->disk) == 0)
            rc = fail(-EDOM, "%s: cannot be the disk too", paths[i]);
    }
    return rc;
}

/* Files beside the config are named from there, so that the directory can be moved or copied. */
static const char *from_config(const struct config *config, const char *path)
{
    size_t length = (size_t)(strrchr(config->path, '/') - config->path) + 1;
    return strncmp(path, config->path, length) == 0 ? path + length : path;
}

static void compose_config(const struct config *config, char text[CONFIG_TEXT_BYTES])
{
    char volume[2 * VOLUME_ID_BYTES + 1];
    format_hex(volume, config->volume_id, VOLUME_ID_BYTES);
    text_append(text, CONFIG_TEXT_BYTES,
                "# A Rollbaccine volume. Every node needs a copy of this file and of the key.\n"
                "# Relative paths start from this file's directory.\n"
                "volume = %s\nsize = %" PRIu64 "\nkey = %s\n",
                volume, config->size_bytes, from_config(config, config->key_path));
    for (uint32_t i = 0; i < config->matchmaker.url_count; i++) {
        const char *path = file_register_path(config->matchmaker.urls[i]);
        text_append(text, CONFIG_TEXT_BYTES, "matchmaker = %s%s\n", path ? "file:" : "",
                    path ? from_config(config, path) : config->matchmaker.urls[i]);
    }
    const struct matchmaker_settings *matchmaker = &config->matchmaker;
    if (!file_register_path(matchmaker->urls[0]))
        text_append(text, CONFIG_TEXT_BYTES,
                    "matchmaker-ca = %s\nmatchmaker-cert = %s\nmatchmaker-key = %s\n",
                    from_config(config, matchmaker->ca_path),
                    from_config(config, matchmaker->cert_path),
                    from_config(config, matchmaker->key_path));
    for (uint32_t i = 0; i < config->backups.count; i++)
        text_append(text, CONFIG_TEXT_BYTES, "backup = %s\n", config->backups.addresses[i]);
}

/* Reads the text back first: some paths have no spelling in an INI file. */
static int write_config(const struct config *config)
{
    char *text = memory_new(CONFIG_TEXT_BYTES);
    struct config *echo = memory_new(sizeof *echo);
    compose_config(config, text);
    config_defaults(echo);
    text_copy(echo->path, sizeof echo->path, config->path);
    int rc = config_parse(echo, (const uint8_t *)text, strlen(text));
    if (rc < 0 || strcmp(echo->key_path, config->key_path) != 0 ||
        strcmp(echo->matchmaker.urls[0], config->matchmaker.urls[0]) != 0)
        rc = fail(-EDOM,
                  "%s: the key's or the record's name cannot be written in a config; "
                  "choose a plainer one",
                  config->path);
    if (rc == 0)
        rc = file_create(config->path, text, strlen(text), 0644);
    free(echo);
    free(text);
    return rc;
}

/* The disk goes last, because erasing it is the one step that cannot be taken back. */
static int create_volume(struct config *config, struct target *target, const struct record *record,
                         struct keyring *keys)
{
    int rc = key_file_create(config->key_path, keys);
    if (rc < 0)
        return rc;
    memcpy(config->volume_id, keys->volume_id, VOLUME_ID_BYTES);
    struct registry registry;
    rc = registry_open(&registry, config, keys);
    bool wrote_config = rc == 0 && (rc = write_config(config)) == 0;
    bool wrote_record = rc == 0 && (rc = registry_create(&registry, record, false)) == 0;
    registry_release(&registry);
    if (rc == 0 && (rc = format(target, keys)) == 0)
        return 0;
    const char *record_path = file_register_path(config->matchmaker.urls[0]);
    if (wrote_record && record_path)
        unlink(record_path);
    if (wrote_config)
        unlink(config->path);
    unlink(config->key_path);
    return rc;
}

int admin_init(struct config *config, json_t *result)
{
    uint32_t faults = admin_default_faults(config);
    enum durability durability = DURABILITY_DISK;
    admin_choose_protection(config, &faults, &durability);
    if (check_backup_count(config->backups.count, faults) < 0)
        return -EDOM;
    struct target target = {0};
    struct keyring keys;
    char directory[PATH_MAX];
    int rc = choose_paths(config);
    if (rc == 0)
        rc = inspect(&target, config);
    if (rc == 0) {
        config->size_bytes = target.layout.volume_blocks * BLOCK_BYTES;
        struct record record =
            record_for_new_volume(target.layout.volume_blocks, faults, durability, random_u64());
        path_directory(directory, config->path);
        bool made_directory = mkdir(directory, 0755) == 0;
        rc = made_directory ? file_sync_name(directory) : 0;
        if (rc == 0)
            rc = create_volume(config, &target, &record, &keys);
        if (rc < 0 && made_directory)
            rmdir(directory);
        json_object_set_new(result, "record", describe_record(&record));
    }
    if (rc == 0) {
        describe_target(&target, &keys, result);
        json_object_set_new(result, "config", describe_text(config->path));
        json_object_set_new(result, "key", describe_text(config->key_path));
        json_object_set_new(result, "matchmaker", describe_text(config->matchmaker.urls[0]));
        json_t *backups = json_array();
        for (uint32_t i = 0; i < config->backups.count; i++)
            json_array_append_new(backups, describe_text(config->backups.addresses[i]));
        json_object_set_new(result, "backups", backups);
    }
    disk_close(target.disk);
    secret_wipe(&keys, sizeof keys);
    return rc;
}
