/* A library to preload. The block at byte BAD_SECTOR_OFFSET of any file gives EIO until it is next
 * written, as on a real drive. It sees plain system calls only, so io_uring must be denied. */
#include <errno.h>
#include <stdbool.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <unistd.h>

static _Atomic bool rewritten;

static bool covers_bad_sector(size_t size, off_t offset)
{
    const char *setting = getenv("BAD_SECTOR_OFFSET");
    off_t bad = setting ? strtoll(setting, NULL, 10) : -1;
    return offset <= bad && bad < offset + (off_t)size;
}

ssize_t pread64(int fd, void *buf, size_t nbytes, off_t offset)
{
    if (rewritten || !covers_bad_sector(nbytes, offset))
        return syscall(SYS_pread64, fd, buf, nbytes, offset);
    errno = EIO;
    return -1;
}

ssize_t pwrite64(int fd, const void *buf, size_t n, off_t offset)
{
    if (covers_bad_sector(n, offset))
        rewritten = true;
    return syscall(SYS_pwrite64, fd, buf, n, offset);
}
