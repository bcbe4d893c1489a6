#include "base/thread.h"

#include <errno.h>
#include <signal.h>
#include <stdlib.h>
#include <time.h>

#include "base/memory.h"

#define STACK_BYTES (1 * MIB)

struct thread {
    pthread_t native;
    const char *name;
    void (*run)(void *);
    void *argument;
};

static struct timespec to_timespec(uint64_t ms)
{
    return (struct timespec){.tv_sec = (time_t)(ms / 1000), .tv_nsec = (long)(ms % 1000) * 1000000};
}

void mutex_init(struct mutex *mutex)
{
    /* Locks are held for less time than it takes to sleep and be woken, so it spins briefly. */
    pthread_mutexattr_t attributes;
    pthread_mutexattr_init(&attributes);
    pthread_mutexattr_settype(&attributes, PTHREAD_MUTEX_ADAPTIVE_NP);
    ensure(pthread_mutex_init(&mutex->native, &attributes) == 0);
    pthread_mutexattr_destroy(&attributes);
}

void mutex_lock(struct mutex *mutex)
{
    ensure(pthread_mutex_lock(&mutex->native) == 0);
}

void mutex_unlock(struct mutex *mutex)
{
    ensure(pthread_mutex_unlock(&mutex->native) == 0);
}

void cond_init(struct cond *cond)
{
    pthread_condattr_t attributes;
    pthread_condattr_init(&attributes);
    pthread_condattr_setclock(&attributes, CLOCK_MONOTONIC);
    ensure(pthread_cond_init(&cond->native, &attributes) == 0);
    pthread_condattr_destroy(&attributes);
}

void cond_wait(struct cond *cond, struct mutex *mutex, uint64_t deadline_ms)
{
    struct timespec deadline = to_timespec(deadline_ms);
    if (deadline_ms == FOREVER)
        pthread_cond_wait(&cond->native, &mutex->native);
    else
        pthread_cond_timedwait(&cond->native, &mutex->native, &deadline);
}

void cond_wake(struct cond *cond)
{
    pthread_cond_broadcast(&cond->native);
}

static void *thread_main(void *argument)
{
    struct thread *thread = argument;
    pthread_setname_np(pthread_self(), thread->name);
    thread->run(thread->argument);
    return NULL;
}

int thread_start(struct thread **thread, const char *name, void (*run)(void *), void *argument)
{
    struct thread *started = memory_new(sizeof *started);
    *started = (struct thread){.name = name, .run = run, .argument = argument};

    pthread_attr_t attributes;
    pthread_attr_init(&attributes);
    pthread_attr_setstacksize(&attributes, STACK_BYTES);
    sigset_t all;
    sigset_t before;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    int code = pthread_create(&started->native, &attributes, thread_main, started);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    pthread_attr_destroy(&attributes);
    if (code != 0) {
        free(started);
        errno = code;
        return fail_errno("cannot start the %s thread", name);
    }
    *thread = started;
    return 0;
}

void thread_join(struct thread **thread)
{
    if (!*thread)
        return;
    pthread_join((*thread)->native, NULL);
    free(*thread);
    *thread = NULL;
}

uint64_t clock_us(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (uint64_t)now.tv_sec * 1000000 + (uint64_t)now.tv_nsec / 1000;
}

void clock_sleep_ms(uint64_t duration_ms)
{
    struct timespec duration = to_timespec(duration_ms);
    nanosleep(&duration, NULL);
}
