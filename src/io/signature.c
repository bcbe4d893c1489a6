#include "io/signature.h"

#include <blkid.h>
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "base/error.h"

#define SIGNATURES_MAX 64

static int probe_open(const char *path, int access, blkid_probe *probe)
{
    int fd = open(path, access | O_CLOEXEC);
    if (fd < 0)
        return fail_errno("%s", path);
    *probe = blkid_new_probe();
    if (!*probe || blkid_probe_set_device(*probe, fd, 0, 0) < 0) {
        blkid_free_probe(*probe);
        close(fd);
        return fail(-EIO, "%s: cannot be probed for existing data", path);
    }
    blkid_probe_set_superblocks_flags(*probe, BLKID_SUBLKS_TYPE | BLKID_SUBLKS_USAGE |
                                                  BLKID_SUBLKS_MAGIC | BLKID_SUBLKS_BADCSUM);
    blkid_probe_enable_partitions(*probe, 1);
    blkid_probe_set_partitions_flags(*probe, BLKID_PARTS_MAGIC | BLKID_PARTS_FORCE_GPT);
    return fd;
}

static void describe(blkid_probe probe, char *found, size_t size)
{
    const char *type = "unknown";
    const char *usage = "";
    const char *kind = "signature";
    if (blkid_probe_lookup_value(probe, "TYPE", &type, NULL) == 0) {
        blkid_probe_lookup_value(probe, "USAGE", &usage, NULL);
        if (strcmp(usage, "filesystem") == 0)
            kind = "file system";
        if (strcmp(type, "crypto_LUKS") == 0) {
            type = "LUKS";
            kind = "header";
        }
    } else if (blkid_probe_lookup_value(probe, "PTTYPE", &type, NULL) == 0) {
        kind = "partition table";
    }
    snprintf(found, size, "%s %s %s", strchr("aeiox", type[0]) ? "an" : "a", type, kind);
}

int signature_find(const char *path, char *found, size_t size)
{
    blkid_probe probe = NULL;
    int fd = probe_open(path, O_RDONLY, &probe);
    if (fd < 0)
        return fd;
    found[0] = '\0';
    int result = blkid_do_probe(probe);
    if (result == 0)
        describe(probe, found, size);
    blkid_free_probe(probe);
    close(fd);
    return result < 0 ? fail(-EIO, "%s: cannot be read to see what it holds", path) : 0;
}

int signature_wipe(const char *path)
{
    blkid_probe probe = NULL;
    int fd = probe_open(path, O_RDWR, &probe);
    if (fd < 0)
        return fd;
    int rc = 0;
    for (int i = 0; rc == 0 && i < SIGNATURES_MAX && blkid_do_probe(probe) == 0; i++)
        if (blkid_do_wipe(probe, 0) < 0)
            rc = fail(-EIO, "%s: cannot erase what it holds", path);
    blkid_free_probe(probe);
    close(fd);
    return rc;
}
