/* simulate [--first SEED] [--count N] [--jobs N] [--keep-going]   runs many seeds
 * simulate --replay SEED                                          traces one
 * With --episode NAME, either runs only that kind of episode. */
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/text.h"
#include "scenario.h"

/* A killed node frees nothing, so seeds run in short-lived children. */
#define SEEDS_PER_CHILD 200
#define JOBS_MAX 64
/* One seed in this many is run twice, to show that it replays. */
#define REPLAY_CHECK_ODDS 100

struct progress {
    _Atomic uint64_t next_seed;
    _Atomic uint64_t passed;
    uint64_t running[JOBS_MAX];
};

static void run_seeds(struct progress *progress, size_t job, uint64_t end)
{
    for (int i = 0; i < SEEDS_PER_CHILD; i++) {
        uint64_t seed = progress->running[job] = progress->next_seed++;
        if (seed >= end)
            break;
        world_run(seed, scenario_run);
        uint64_t fingerprint = world_fingerprint();
        if (seed % REPLAY_CHECK_ODDS == 0)
            world_run(seed, scenario_run);
        if (fingerprint != world_fingerprint())
            world_fail("a second run took another course");
        progress->passed++;
    }
    _Exit(EXIT_SUCCESS);
}

static int run_many(const char *program, uint64_t first, uint64_t end, size_t jobs, bool keep_going)
{
    struct progress *progress =
        mmap(NULL, sizeof *progress, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    ensure(progress != MAP_FAILED);
    progress->next_seed = first;
    pid_t children[JOBS_MAX] = {0};
    uint64_t failed = 0;
    for (;;) {
        for (size_t job = 0; job < jobs && progress->next_seed < end; job++) {
            if (children[job] == 0 && (children[job] = fork()) == 0)
                run_seeds(progress, job, end);
            ensure(children[job] > 0);
        }
        int status;
        pid_t child = wait(&status);
        if (child < 0)
            break;
        size_t job = 0;
        while (children[job] != child)
            job++;
        children[job] = 0;
        if (status == 0)
            continue;
        failed++;
        printf("FAILED; see it with: %s --replay %" PRIu64 "%s%s\n", program,
               progress->running[job], only_episode ? " --episode " : "",
               only_episode ? only_episode : "");
        fflush(stdout);
        if (!keep_going)
            progress->next_seed = end;
    }
    printf("seeds: %" PRIu64 " passed, %" PRIu64 " failed\n", progress->passed, failed);
    return failed ? EXIT_FAILURE : EXIT_SUCCESS;
}

static int refuse_arguments(const char *program)
{
    fprintf(stderr,
            "usage: %s [--first SEED] [--count N] [--jobs N] [--keep-going] [--episode NAME]\n"
            "       %s --replay SEED [--episode NAME]\nepisodes:",
            program, program);
    for (size_t i = 0; episode_name(i); i++)
        fprintf(stderr, " %s", episode_name(i));
    fprintf(stderr, "\n");
    return 2;
}

static bool names_an_episode(const char *name)
{
    for (size_t i = 0; episode_name(i); i++)
        if (strcmp(name, episode_name(i)) == 0)
            return true;
    return false;
}

int main(int argc, char **argv)
{
    uint64_t first = 1;
    uint64_t count = 2000;
    uint64_t jobs = min_u64((uint64_t)sysconf(_SC_NPROCESSORS_ONLN), JOBS_MAX);
    bool keep_going = false;
    for (int i = 1; i < argc; i++) {
        const char *name = argv[i];
        uint64_t *value = NULL;
        verbose |= strcmp(name, "--replay") == 0;
        if (strcmp(name, "--keep-going") == 0) {
            keep_going = true;
            continue;
        }
        if (strcmp(name, "--episode") == 0 && i + 1 < argc && names_an_episode(argv[i + 1])) {
            only_episode = argv[++i];
            continue;
        }
        if (strcmp(name, "--first") == 0 || strcmp(name, "--replay") == 0)
            value = &first;
        else if (strcmp(name, "--count") == 0)
            value = &count;
        else if (strcmp(name, "--jobs") == 0)
            value = &jobs;
        if (!value || ++i == argc ||
            parse_number(argv[i], value == &jobs ? JOBS_MAX : INT64_MAX, value) < 0 || jobs == 0)
            return refuse_arguments(argv[0]);
    }
    if (!verbose)
        return run_many(argv[0], first, first + count, jobs, keep_going);
    setvbuf(stdout, NULL, _IOLBF, 0);
    world_run(first, scenario_run);
    printf("seed %" PRIu64 " passed\n", first);
    return EXIT_SUCCESS;
}
