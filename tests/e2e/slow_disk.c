/* Preloaded into a node, to slow its disk. While there is a file named as the disk with ".slow"
 * added, each sync of the disk takes longer by the number of milliseconds in that file. */
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

#define SUFFIX ".slow"

static long delay_ms(int fd)
{
    char link[32], path[PATH_MAX + sizeof SUFFIX], text[16];
    snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
    ssize_t length = readlink(link, path, PATH_MAX);
    if (length < 0)
        return 0;
    memcpy(path + length, SUFFIX, sizeof SUFFIX);
    FILE *file = fopen(path, "re");
    if (!file)
        return 0;
    long delay = fgets(text, sizeof text, file) ? strtol(text, NULL, 10) : 0;
    fclose(file);
    return delay;
}

__attribute__((visibility("default"))) int fdatasync(int fildes)
{
    long delay = delay_ms(fildes);
    if (delay > 0)
        nanosleep(&(struct timespec){delay / 1000, delay % 1000 * 1000000}, NULL);
    return (int)syscall(SYS_fdatasync, fildes);
}
