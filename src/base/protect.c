#include "base/protect.h"

#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/resource.h>

#include "base/notice.h"
#include "base/text.h"

void protect_from_core_dumps(void)
{
    setrlimit(RLIMIT_CORE, &(struct rlimit){0, 0});
    prctl(PR_SET_DUMPABLE, 0, 0, 0, 0);
}

/* Under a limit, locking future memory would make some later allocation fail. The only sure test
 * for a privilege that lifts the limit is to go past it. */
static bool may_lock_without_limit(void)
{
    struct rlimit limit = {RLIM_INFINITY, RLIM_INFINITY};
    if (setrlimit(RLIMIT_MEMLOCK, &limit) == 0)
        return true;
    if (getrlimit(RLIMIT_MEMLOCK, &limit) < 0)
        return false;
    size_t size = limit.rlim_cur + MIB;
    void *probe = mmap(NULL, size, PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    if (probe == MAP_FAILED)
        return false;
    bool locked = mlock2(probe, size, MLOCK_ONFAULT) == 0;
    munmap(probe, size);
    return locked;
}

void protect_memory(bool serves_block_device)
{
    char denied[256] = "";
    protect_from_core_dumps();
    if (!may_lock_without_limit() || mlockall(MCL_CURRENT | MCL_FUTURE | MCL_ONFAULT) < 0)
        text_append(denied, sizeof denied, "lock memory (CAP_IPC_LOCK), so keep swap off");
    if (serves_block_device && prctl(PR_SET_IO_FLUSHER, 1, 0, 0, 0) < 0)
        text_append(denied, sizeof denied,
                    "%sset PR_SET_IO_FLUSHER (CAP_SYS_RESOURCE), so a kernel client on this "
                    "machine may deadlock when memory is short",
                    denied[0] ? "; nor to " : "");
    if (denied[0])
        notice(NOTICE_WARNING, "not permitted to %s", denied);
}
