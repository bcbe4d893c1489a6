#include "exit_status.h"

#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

static atomic_bool *shared_failed;

static void correct_status(int status, void *context)
{
    (void)context;
    if (status != 0 || !*shared_failed)
        return;
    fflush(NULL);
    _exit(EXIT_FAILURE);
}

bool exit_status_watch(void)
{
    shared_failed = mmap(NULL, sizeof *shared_failed, PROT_READ | PROT_WRITE,
                         MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    /* The plugin is linked so that it is never unloaded, and so the function is still there. */
    return shared_failed != MAP_FAILED && on_exit(correct_status, NULL) == 0;
}

void exit_status_set_failed(bool failed)
{
    *shared_failed = failed;
}
