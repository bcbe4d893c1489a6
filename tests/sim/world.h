/* A deterministic world for the real nodes. It stands in, at link time, for threads, the clock,
 * randomness, disks, the network and the matchmaker; all else is the shipped code. */
#pragma once

#include "base/error.h"
#include "base/thread.h"

#define MACHINES 8
/* The machine that the checks are made from, which no fault touches. */
#define OBSERVER (MACHINES - 1)

/* scheduler.c */

struct process {
    int machine;
    bool dead;
    /* If not 0, `on_fuse` is called after that many more steps of this process. */
    uint64_t fuse;
    uint64_t paused_until_us;
};

extern bool verbose;
extern void (*on_fuse)(struct process *process);

/* Runs `main` as the observer's thread, in a new world, until it returns. */
void world_run(uint64_t seed, void (*main)(void *));
/* A summary of every scheduling decision, which two runs of one seed must share. */
uint64_t world_fingerprint(void);
/* Memory that lasts until the next world. */
void *world_alloc(size_t size);
_Noreturn void world_fail(const char *format, ...) PRINTF_LIKE(1);
void trace(const char *format, ...) PRINTF_LIKE(1);

uint64_t random_below(uint64_t bound);
bool one_in(uint64_t odds);
/* From 1 to `most`, with small values about as likely as large ones on a logarithmic scale. */
uint64_t random_scale(uint64_t most);
void sleep_us(uint64_t duration_us);
/* Blocks until `object` is signalled or the deadline passes. */
void block_on(const void *object, uint64_t deadline_us);
void signal_all(const void *object);

struct process *process_start(int machine, void (*run)(void *), void *argument);
struct process *process_current(void);
/* Its threads never run again. If it is the caller's own, this does not return. */
void process_end(struct process *process);

/* disks.c. Machine n has one disk, whose path is "n". */

void disks_reset(uint64_t blocks);
void disk_release(const struct process *process);
/* Keeps any subset of the unsynced writes, in any order. */
void disk_cut_power(int machine);
void disk_fail_until(int machine, uint64_t until_us);
/* Has all writes fail from that many syncs on, until disk_fail_until(). Says if they began to. */
bool disk_await_death(int machine, uint64_t syncs, uint64_t deadline_us);
void disk_take_snapshot(int machine);
/* Puts back an earlier snapshot, or some blocks of one. */
void disk_roll_back(int machine, bool whole);
void disk_corrupt(int machine);
void disk_erase(int machine);
void disk_clone(int from, int to);

/* network.c. An address's first character is its machine's number. */

void network_reset(void);
/* Closes a process's connections. Unless `reset`, their other ends hear nothing for a while. */
void network_release(const struct process *process, bool reset);
void network_partition(int a, int b, uint64_t until_us);
void network_break_one(void);
void network_slow_down(int machine, uint64_t until_us);
/* Connections to machine `from` reach machine `to` instead. */
void network_redirect(int from, int to);
void network_heal(void);

/* register.c */

void register_reset(void);
/* Until then calls fail, and swaps may happen anyway, at once or later. */
void register_trouble_until(uint64_t until_us);
