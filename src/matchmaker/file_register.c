#include "matchmaker/file_register.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/codec.h"
#include "base/file.h"
#include "base/memory.h"
#include "base/text.h"

#define MAGIC_BYTES 16
#define FILE_BYTES_MAX (MAGIC_BYTES + sizeof(uint64_t) + REGISTER_BYTES_MAX)
#define LOCK_WAIT_MS 2000
#define LOCK_TRY_MS 50

static const char magic[MAGIC_BYTES] = "ROLLBACCINE-REG1";

struct file_register {
    struct matchmaker base;
    char path[PATH_MAX];
};

const char *file_register_path(const char *url)
{
    if (starts_with(url, "file:///"))
        return url + strlen("file://");
    return starts_with(url, "file:") ? url + strlen("file:") : NULL;
}

/* Locks the directory, because a swap replaces the file. Returns the descriptor that holds the
 * lock, and sets `path` to the file itself rather than a link to it. */
static int lock(const struct matchmaker *matchmaker, char path[PATH_MAX],
                const struct patience *patience)
{
    if (!realpath(matchmaker->name, path))
        text_copy(path, PATH_MAX, matchmaker->name);
    char directory[PATH_MAX];
    path_directory(directory, path);
    int fd = open(directory, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (fd < 0)
        return fail_errno("%s", directory);
    struct patience waiting = patience_renewed(patience, LOCK_WAIT_MS);
    int rc;
    while ((rc = file_lock(fd, LOCK_TRY_MS)) == -EBUSY && patience_check(&waiting) == 0)
        continue;
    if (rc == 0)
        return fd;
    close(fd);
    return fail_context(rc, "%s", directory);
}

static int load(const char *path, struct register_value *value)
{
    uint8_t bytes[FILE_BYTES_MAX];
    size_t length = 0;
    int rc = file_read(path, bytes, sizeof bytes, &length);
    value->version = 0;
    value->length = 0;
    if (rc < 0 && rc != -EFBIG)
        return rc == -ENOENT ? 0 : rc;
    struct reader in = {.bytes = bytes, .size = length};
    const uint8_t *found = get_span(&in, MAGIC_BYTES);
    uint64_t version = get_u64(&in);
    if (rc < 0 || version == 0 || memcmp(found, magic, MAGIC_BYTES) != 0)
        return fail(-EBADMSG, "%s: not a matchmaker file, or damaged", path);
    value->version = version;
    value->length = length - in.used;
    get_bytes(&in, value->bytes, value->length);
    return 0;
}

/* A writer may have died between its rename and its sync. A read-only file system refuses the sync,
 * and has nothing to lose. */
static int load_durably(int directory_fd, const char *path, struct register_value *value)
{
    if (fsync(directory_fd) < 0 && errno != EROFS && errno != EINVAL)
        return fail_errno("%s", path);
    return load(path, value);
}

static int read_register(struct matchmaker *matchmaker, struct register_value *value,
                         struct patience *patience)
{
    char path[PATH_MAX];
    int fd = lock(matchmaker, path, patience);
    if (fd < 0)
        return fd;
    int rc = load_durably(fd, path, value);
    close(fd);
    return rc;
}

static int store(const char *path, const struct register_value *value)
{
    uint8_t bytes[FILE_BYTES_MAX];
    struct writer out = {.bytes = bytes, .size = sizeof bytes};
    put_bytes(&out, magic, MAGIC_BYTES);
    put_u64(&out, value->version);
    put_bytes(&out, value->bytes, value->length);
    return file_replace(path, bytes, out.used);
}

static int swap_register(struct matchmaker *matchmaker, const struct register_value *value,
                         struct register_value *found, struct patience *patience)
{
    char path[PATH_MAX];
    int fd = lock(matchmaker, path, patience);
    if (fd < 0)
        return fd;
    int rc = load_durably(fd, path, found);
    if (rc == 0 && found->version + 1 != value->version)
        rc = fail(-ESTALE, "%s: the record has changed", path);
    if (rc == 0)
        rc = store(path, value);
    close(fd);
    return rc;
}

static void close_register(struct matchmaker *matchmaker)
{
    free(matchmaker);
}

struct matchmaker *file_register_new(const char *path)
{
    struct file_register *file = memory_new(sizeof *file);
    text_copy(file->path, sizeof file->path, path);
    file->base = (struct matchmaker){
        .name = file->path,
        .read = read_register,
        .swap = swap_register,
        .close = close_register,
    };
    return &file->base;
}
