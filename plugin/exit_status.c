#include "exit_status.h"

#include <errno.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

/* Shared with the parent: the server's process, while it counts as failed, or else 0. */
static _Atomic pid_t *failed_server;

static void correct_status(int status, void *context)
{
    (void)context;
    pid_t server = *failed_server;
    if (status != 0 || server == 0)
        return;
    /* A daemon's parent leaves while the server is still there, and says nothing about its end. */
    if (server != getpid() && (kill(server, 0) == 0 || errno != ESRCH))
        return;
    fflush(NULL);
    _exit(EXIT_FAILURE);
}

bool exit_status_watch(void)
{
    failed_server = mmap(NULL, sizeof *failed_server, PROT_READ | PROT_WRITE,
                         MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    /* The plugin is linked so that it is never unloaded, and so the function is still there. */
    return failed_server != MAP_FAILED && on_exit(correct_status, NULL) == 0;
}

void exit_status_set_failed(bool failed)
{
    *failed_server = failed ? getpid() : 0;
}
