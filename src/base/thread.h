/* Threads, locks and the clock. The engine reaches them only through here, so that the simulator
 * can link a deterministic scheduler in their place. */
#pragma once

#include <pthread.h>

#include "base/units.h"

#define FOREVER UINT64_MAX

struct mutex {
    pthread_mutex_t native;
};

struct cond {
    pthread_cond_t native;
};

struct thread;

void mutex_init(struct mutex *mutex);
void mutex_lock(struct mutex *mutex);
void mutex_unlock(struct mutex *mutex);

void cond_init(struct cond *cond);
/* Waits until woken or until clock_ms() reaches `deadline_ms`. It may also return for no reason. */
void cond_wait(struct cond *cond, struct mutex *mutex, uint64_t deadline_ms);
void cond_wake(struct cond *cond);

/* Runs `run` on a new thread that takes no signals. */
int thread_start(struct thread **thread, const char *name, void (*run)(void *), void *argument);
/* Waits for the thread, frees it and clears the pointer. Does nothing if it is NULL. */
void thread_join(struct thread **thread);

/* Monotonic. The host controls it, so it may decide when to retry but never what is true. */
uint64_t clock_us(void);
void clock_sleep_ms(uint64_t duration_ms);

static inline uint64_t clock_ms(void)
{
    return clock_us() / 1000;
}
