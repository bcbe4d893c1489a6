/* Threads as coroutines, chosen at random, on a clock that jumps to the next deadline. */
#include <setjmp.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <ucontext.h>

#include "base/notice.h"
#include "crypto/random.h"
#include "world.h"

#define THREADS_MAX 256
#define STACK_BYTES (512 * KIB)
#define STEPS_MAX 20000000

/* A context gets onto a stack once. From then on jumps, which make no system call, do the rest. */
struct stack {
    bool entered;
    jmp_buf top;
    struct stack *next_free;
};

struct thread {
    struct process *process;
    struct stack *stack;
    jmp_buf resume;
    bool entered;
    void (*run)(void *);
    void *argument;
    const void *blocked_on;
    uint64_t wake_us;
    bool finished;
};

bool verbose;
const char *world_episode;
void (*on_fuse)(struct process *process);
void (*on_signal)(struct process *process);

static struct thread *threads[THREADS_MAX];
static size_t thread_count;
static struct thread *current;
static struct stack stacks[THREADS_MAX];
static struct stack *free_stacks;
static jmp_buf scheduler;
static uint64_t world_seed;
static uint64_t generator;
static uint64_t now_us;
static uint64_t steps;
static uint64_t fingerprint;
static uint64_t preemption_odds;

static uint64_t next_random(void)
{
    uint64_t mixed = generator += UINT64_C(0x9e3779b97f4a7c15);
    mixed = (mixed ^ mixed >> 30) * UINT64_C(0xbf58476d1ce4e5b9);
    mixed = (mixed ^ mixed >> 27) * UINT64_C(0x94d049bb133111eb);
    return mixed ^ mixed >> 31;
}

uint64_t random_below(uint64_t bound)
{
    return next_random() % bound;
}

bool one_in(uint64_t odds)
{
    return random_below(odds) == 0;
}

uint64_t random_scale(uint64_t most)
{
    return 1 + random_below(max_u64(most >> random_below(64 - (uint64_t)__builtin_clzll(most)), 1));
}

void random_bytes(void *bytes, size_t size)
{
    for (size_t i = 0; i < size; i++)
        ((uint8_t *)bytes)[i] = (uint8_t)next_random();
}

void trace(const char *format, ...)
{
    if (!verbose)
        return;
    printf("%10.6f m%d ", (double)now_us / 1e6, current ? current->process->machine : OBSERVER);
    va_list arguments;
    va_start(arguments, format);
    vprintf(format, arguments);
    va_end(arguments);
    printf("\n");
}

_Noreturn void world_fail(const char *format, ...)
{
    printf("seed %" PRIu64 " at %.6f s, in %s: ", world_seed, (double)now_us / 1e6, world_episode);
    va_list arguments;
    va_start(arguments, format);
    vprintf(format, arguments);
    va_end(arguments);
    printf("\n");
    fflush(stdout);
    _Exit(EXIT_FAILURE);
}

/* The error text belongs to a thread, and all of these share one. */
void block_on(const void *object, uint64_t deadline_us)
{
    char text[ERROR_BYTES];
    size_t size = strlen(error_text()) + 1;
    memcpy(text, error_text(), size);
    current->blocked_on = object;
    current->wake_us = deadline_us;
    if (_setjmp(current->resume) == 0)
        _longjmp(scheduler, 1);
    memcpy((char *)error_text(), text, size);
}

void signal_all(const void *object)
{
    for (size_t i = 0; i < thread_count; i++)
        if (threads[i]->blocked_on == object)
            threads[i]->wake_us = 0;
}

void sleep_us(uint64_t duration_us)
{
    block_on(NULL, now_us + duration_us);
}

static void thread_main(void)
{
    _setjmp(current->stack->top);
    current->run(current->argument);
    current->finished = true;
    signal_all(current);
    _longjmp(scheduler, 1);
}

static struct thread *spawn(struct process *process, void (*run)(void *), void *argument)
{
    struct thread *thread = world_alloc(sizeof *thread);
    *thread = (struct thread){.process = process, .run = run, .argument = argument};
    ensure(free_stacks != NULL);
    thread->stack = free_stacks;
    free_stacks = free_stacks->next_free;
    threads[thread_count++] = thread;
    return thread;
}

int thread_start(struct thread **thread, const char *name, void (*run)(void *), void *argument)
{
    (void)name;
    *thread = spawn(current->process, run, argument);
    return 0;
}

void thread_join(struct thread **thread)
{
    while (*thread && !(*thread)->finished)
        block_on(*thread, FOREVER);
    *thread = NULL;
}

struct process *process_start(int machine, void (*run)(void *), void *argument)
{
    struct process *process = world_alloc(sizeof *process);
    process->machine = machine;
    spawn(process, run, argument);
    return process;
}

struct process *process_current(void)
{
    return current->process;
}

void process_end(struct process *process)
{
    process->dead = true;
    signal_all(process);
    if (current && current->process == process)
        _longjmp(scheduler, 1);
}

/* The first byte of a mutex says whether it is held. */
static uint8_t *held(struct mutex *mutex)
{
    return (uint8_t *)mutex;
}

/* The second says whether anyone waits for it. */
static uint8_t *wanted(struct mutex *mutex)
{
    return (uint8_t *)mutex + 1;
}

void mutex_init(struct mutex *mutex)
{
    *held(mutex) = *wanted(mutex) = 0;
}

void mutex_lock(struct mutex *mutex)
{
    if (one_in(preemption_odds))
        sleep_us(one_in(64) ? random_scale(20000) : 0);
    while (*held(mutex)) {
        *wanted(mutex) = 1;
        block_on(mutex, FOREVER);
    }
    *held(mutex) = 1;
}

void mutex_unlock(struct mutex *mutex)
{
    ensure(*held(mutex));
    *held(mutex) = 0;
    if (*wanted(mutex))
        signal_all(mutex);
    *wanted(mutex) = 0;
}

void cond_init(struct cond *cond)
{
    (void)cond;
}

void cond_wait(struct cond *cond, struct mutex *mutex, uint64_t deadline_ms)
{
    mutex_unlock(mutex);
    block_on(cond, deadline_ms == FOREVER ? FOREVER : deadline_ms * 1000);
    mutex_lock(mutex);
}

void cond_wake(struct cond *cond)
{
    signal_all(cond);
}

uint64_t clock_us(void)
{
    return now_us;
}

void clock_sleep_ms(uint64_t duration_ms)
{
    sleep_us(duration_ms * 1000);
}

static void free_stack(struct stack *stack)
{
    stack->next_free = free_stacks;
    free_stacks = stack;
}

/* Returns one of the threads that are due first, and forgets those that have ended. */
static struct thread *choose(void)
{
    struct thread *due[THREADS_MAX];
    size_t due_count = 0;
    size_t kept = 0;
    uint64_t soonest_us = FOREVER;
    for (size_t i = 0; i < thread_count; i++) {
        struct thread *thread = threads[i];
        if (thread->finished || thread->process->dead) {
            free_stack(thread->stack);
            continue;
        }
        threads[kept++] = thread;
        uint64_t wake_us =
            max_u64(max_u64(thread->wake_us, thread->process->paused_until_us), now_us);
        if (wake_us < soonest_us)
            due_count = 0;
        soonest_us = min_u64(soonest_us, wake_us);
        if (wake_us == soonest_us)
            due[due_count++] = thread;
    }
    thread_count = kept;
    if (soonest_us == FOREVER || ++steps > STEPS_MAX)
        world_fail("every thread is stuck, or some thread spins");
    now_us = soonest_us + 1;
    return due[random_below(due_count)];
}

static void run_until_blocked(struct thread *thread)
{
    current = thread;
    if (_setjmp(scheduler) != 0)
        return;
    if (current->entered)
        _longjmp(current->resume, 1);
    current->entered = true;
    if (current->stack->entered)
        _longjmp(current->stack->top, 1);
    current->stack->entered = true;
    static ucontext_t entry;
    getcontext(&entry);
    entry.uc_stack = (stack_t){.ss_sp = memory_for_good(STACK_BYTES), .ss_size = STACK_BYTES};
    makecontext(&entry, thread_main, 0);
    setcontext(&entry);
}

static void log_to_trace(int level, const char *line)
{
    (void)level;
    trace("  %s", line);
}

void world_run(uint64_t seed, void (*main)(void *))
{
    notice_redirect(log_to_trace);
    memory_reset();
    free_stacks = NULL;
    for (size_t i = THREADS_MAX; i-- > 0;)
        free_stack(&stacks[i]);
    thread_count = steps = fingerprint = 0;
    world_seed = generator = seed;
    generator = next_random();
    now_us = 1000000;
    preemption_odds = 2 + random_scale(128);
    process_start(OBSERVER, main, NULL);
    for (const struct thread *first = threads[0]; !first->finished;) {
        current = NULL;
        struct thread *next = choose();
        fingerprint = fingerprint * 1000003 + now_us + generator;
        if (next->process->fuse && --next->process->fuse == 0) {
            on_fuse(next->process);
            continue;
        }
        if (next->process->signal_fuse && --next->process->signal_fuse == 0)
            on_signal(next->process);
        run_until_blocked(next);
    }
    current = NULL;
}

uint64_t world_fingerprint(void)
{
    return fingerprint;
}
