/* A node's settings, from the command line and the config file. The file is untrusted: nothing in
 * it can weaken a promise, and what must be true lives in the record. */
#pragma once

#include "io/disk.h"
#include "matchmaker/matchmaker.h"
#include "protocol/record.h"

#define CONFIG_DEFAULT_PATH "/etc/rollbaccine/rollbaccine.conf"
#define CONFIG_BYTES_MAX (MIB)

struct address_list {
    uint32_t count;
    char addresses[BACKUPS_MAX][ADDRESS_BYTES];
};

struct config {
    char path[PATH_MAX];

    /* The volume's. */
    uint8_t volume_id[VOLUME_ID_BYTES];
    uint64_t size_bytes;
    char key_path[PATH_MAX];
    struct matchmaker_settings matchmaker;
    struct address_list backups;

    /* This node's. */
    char disk[PATH_MAX];
    char listen[ADDRESS_BYTES];
    char control[ADDRESS_BYTES];
    enum disk_direct direct;
    uint64_t cache_bytes;
    uint64_t log_bytes;
    uint64_t wait_ms;
    uint64_t scrub_bytes_per_s;
    bool sync_all_writes;

    /* One command's. The file cannot set these. */
    uint32_t faults;
    enum durability durability;
    bool force;
    bool accept_rollback;

    /* One bit for each setting: those given by the caller, which win, and those in the file. */
    uint64_t given;
    uint64_t in_file;
};

void config_defaults(struct config *config);

/* Sets a key on behalf of the caller. Fails with -EINVAL, or -ENOKEY if there is no such key. */
int config_set(struct config *config, const char *key, const char *value);

/* Sets a key on behalf of a file in `directory`. Keys may be in any case, with _ for -. */
int config_set_from_file(struct config *config, const char *directory, const char *key,
                         const char *value);

bool config_has(const struct config *config, const char *key);

/* Reads the file at config->path, and checks that it describes a volume. */
int config_load(struct config *config);

/* As config_load(), for `size` bytes that came from that file. */
int config_parse(struct config *config, const uint8_t *bytes, size_t size);

/* Reads the file again, for its backups. Leaves `backups` alone if the file does not decide them.
 */
int config_reload_backups(const struct config *config, struct address_list *backups);

/* Where the primary answers `status` and `scrub`. */
void config_control_address(const struct config *config, char address[ADDRESS_BYTES]);

/* The place of an address in the list, or -1. */
int address_list_find(const struct address_list *list, const char *address);

/* Checks that a volume that survives `faults` can have this many backups. */
int check_backup_count(uint32_t backups, uint32_t faults);
