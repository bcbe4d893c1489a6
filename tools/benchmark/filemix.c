/* File workloads after Filebench's Varmail and Webserver: filemix varmail|webserver DIR SECONDS.
 * Prints operations per second. Creating the files is not timed, and the closing sync is. */
#include <fcntl.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

#define FILES 1000u
#define MEAN_FILE_BYTES 16384u
#define VARMAIL_THREADS 16u
#define WEBSERVER_THREADS 100u
#define READS_PER_LOG_LINE 10
/* The log starts again at this size, so that no speed can fill the volume. */
#define LOG_BYTES_MAX (256 << 20)

struct worker {
    pthread_t thread;
    unsigned number;
    unsigned seed;
    uint64_t operations;
    char buffer[2 * MEAN_FILE_BYTES];
};

static atomic_bool stopping;
static int log_file;
static atomic_uint_fast64_t log_bytes;

static long must(long result, const char *what)
{
    if (result >= 0)
        return result;
    perror(what);
    _exit(EXIT_FAILURE);
}

static unsigned below(struct worker *worker, unsigned limit)
{
    return (unsigned)rand_r(&worker->seed) % limit;
}

/* Opens a file, reads it all and appends if asked, and closes it. Each step is one operation. */
static void visit(struct worker *worker, unsigned file, int flags, size_t append_bytes)
{
    char name[16];
    snprintf(name, sizeof name, "%u", file);
    if (flags & O_EXCL) {
        must(unlink(name), name);
        worker->operations++;
    }
    int fd = (int)must(open(name, flags, 0600), name);
    worker->operations += 2;
    if ((flags & O_ACCMODE) != O_WRONLY) {
        while (must(read(fd, worker->buffer, sizeof worker->buffer), name) == sizeof worker->buffer)
            continue;
        worker->operations++;
    }
    if (append_bytes > 0) {
        must(write(fd, worker->buffer, append_bytes), name);
        must(flags & O_TRUNC ? 0 : fsync(fd), name);
        worker->operations += 2;
    }
    close(fd);
}

/* Each thread has its own mailboxes, so that none deletes a file that another is about to open. */
static unsigned mailbox(struct worker *worker)
{
    return below(worker, FILES / VARMAIL_THREADS) * VARMAIL_THREADS + worker->number;
}

static void *varmail(void *argument)
{
    struct worker *worker = argument;
    while (!stopping) {
        visit(worker, mailbox(worker), O_WRONLY | O_CREAT | O_EXCL,
              1 + below(worker, MEAN_FILE_BYTES));
        visit(worker, mailbox(worker), O_RDWR | O_APPEND, 1 + below(worker, MEAN_FILE_BYTES));
        visit(worker, mailbox(worker), O_RDONLY, 0);
    }
    return NULL;
}

static void *webserver(void *argument)
{
    struct worker *worker = argument;
    while (!stopping) {
        for (int i = 0; i < READS_PER_LOG_LINE; i++)
            visit(worker, below(worker, FILES), O_RDONLY, 0);
        size_t size = 1 + below(worker, MEAN_FILE_BYTES);
        off_t offset = (off_t)(atomic_fetch_add(&log_bytes, size) % LOG_BYTES_MAX);
        must(pwrite(log_file, worker->buffer, size, offset), "log");
        worker->operations++;
    }
    return NULL;
}

static double now_s(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (double)now.tv_sec + (double)now.tv_nsec / 1e9;
}

int main(int count, char **words)
{
    static struct worker workers[WEBSERVER_THREADS];
    double seconds = count == 4 ? strtod(words[3], NULL) : 0;
    bool mail = seconds > 0 && strcmp(words[1], "varmail") == 0;
    if (!(seconds > 0) || (!mail && strcmp(words[1], "webserver") != 0)) {
        fputs("Usage: filemix varmail|webserver DIRECTORY SECONDS\n", stderr);
        return 2;
    }
    must(chdir(words[2]), words[2]);
    for (unsigned file = 0; file < FILES; file++)
        visit(workers, file, O_WRONLY | O_CREAT | O_TRUNC, 1 + below(workers, 2 * MEAN_FILE_BYTES));
    log_file = (int)must(open("log", O_WRONLY | O_CREAT | O_TRUNC, 0600), "log");
    must(syncfs(log_file), "sync");

    unsigned threads = mail ? VARMAIL_THREADS : WEBSERVER_THREADS;
    for (unsigned i = 0; i < threads; i++)
        workers[i] = (struct worker){.number = i, .seed = i};
    double started_s = now_s();
    for (unsigned i = 0; i < threads; i++)
        must(-pthread_create(&workers[i].thread, NULL, mail ? varmail : webserver, &workers[i]),
             "thread");
    struct timespec duration = {(time_t)seconds, (long)(seconds * 1e9) % 1000000000};
    nanosleep(&duration, NULL);
    stopping = true;
    uint64_t operations = 0;
    for (unsigned i = 0; i < threads; i++) {
        pthread_join(workers[i].thread, NULL);
        operations += workers[i].operations;
    }
    must(syncfs(log_file), "sync");
    printf("%.0f\n", (double)operations / (now_s() - started_s));
    return 0;
}
