#include "admin/draft_key.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/error.h"
#include "base/file.h"
#include "config/key_file.h"

/* A killed process holds its lock until its last request ends. */
#define RELEASE_WAIT_MS 500

/* Whoever else could have written or read the file would know the volume's key. */
static bool is_private(const struct stat *status)
{
    return S_ISREG(status->st_mode) && status->st_uid == geteuid() &&
           !(status->st_mode & (S_IRWXG | S_IRWXO));
}

static int take(struct draft_key *draft)
{
    struct stat status;
    draft->fd = open(draft->path, O_RDWR | O_NOFOLLOW | O_NONBLOCK | O_CLOEXEC);
    if (draft->fd < 0 || fstat(draft->fd, &status) < 0)
        return fail_errno("%s", draft->path);
    if (!is_private(&status))
        return fail(-EPERM, "%s: not private to this user, so it cannot be a key; remove it",
                    draft->path);
    int rc = file_lock(draft->fd, RELEASE_WAIT_MS);
    return rc == -EBUSY ? fail(rc, "%s: another init is using it; wait for that", draft->path) : rc;
}

int draft_key_find(struct draft_key *draft, const char *key_path, struct keyring *keys)
{
    *draft = (struct draft_key){.key_path = key_path, .fd = -1};
    if (snprintf(draft->path, PATH_MAX, "%s.unfinished", key_path) >= PATH_MAX)
        return fail(-ENAMETOOLONG, "%s: the path is too long", key_path);
    int rc = take(draft);
    if (rc == -ENOENT)
        return 0;
    draft->inherited = true;
    return rc < 0 ? rc : key_file_read(draft->path, keys);
}

int draft_key_make(struct draft_key *draft, struct keyring *keys)
{
    if (draft->inherited)
        return 0;
    int rc = key_file_create(draft->path, keys);
    return rc < 0 ? rc : take(draft);
}

bool draft_key_is_published(const struct draft_key *draft)
{
    struct stat ours;
    struct stat named;
    return draft->fd >= 0 && fstat(draft->fd, &ours) == 0 && lstat(draft->key_path, &named) == 0 &&
           ours.st_dev == named.st_dev && ours.st_ino == named.st_ino;
}

int draft_key_publish(const struct draft_key *draft)
{
    if (!draft_key_is_published(draft) && link(draft->path, draft->key_path) < 0)
        return fail_errno("cannot create %s", draft->key_path);
    int rc = file_sync_name(draft->key_path);
    if (rc == 0)
        unlink(draft->path);
    return rc;
}

void draft_key_release(struct draft_key *draft)
{
    if (draft->fd >= 0)
        close(draft->fd);
    draft->fd = -1;
}
