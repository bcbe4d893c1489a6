#include "base/patience.h"

#include <errno.h>

#define POLL_MS 100

uint64_t deadline_after(uint64_t duration_ms)
{
    return duration_ms == FOREVER ? FOREVER : clock_ms() + duration_ms;
}

struct patience patience_for(uint64_t duration_ms)
{
    return (struct patience){.deadline_ms = deadline_after(duration_ms)};
}

struct patience patience_renewed(const struct patience *patience, uint64_t duration_ms)
{
    return (struct patience){deadline_after(duration_ms), patience->cancelled, patience->context,
                             0};
}

struct patience patience_for_silence(const struct patience *patience, uint64_t silence_ms)
{
    struct patience made =
        patience ? patience_renewed(patience, silence_ms) : patience_for(silence_ms);
    made.silence_ms = silence_ms;
    return made;
}

void patience_note_progress(struct patience *patience)
{
    if (patience->silence_ms)
        patience->deadline_ms = deadline_after(patience->silence_ms);
    if (patience->progress_ms)
        *patience->progress_ms = clock_ms();
}

int patience_check(struct patience *patience)
{
    uint64_t now_ms = clock_ms();
    if (now_ms >= patience->next_poll_ms) {
        /* The first poll is put off, so that the short waits of the data path never pay for it. */
        if (patience->next_poll_ms != 0 && patience_is_cancelled(patience))
            return -ECANCELED;
        patience->next_poll_ms = now_ms + POLL_MS;
    }
    return now_ms >= patience->deadline_ms ? -ETIMEDOUT : 0;
}

int patience_wait(struct patience *patience, struct cond *cond, struct mutex *mutex)
{
    int rc = patience_check(patience);
    if (rc == 0)
        cond_wait(cond, mutex, min_u64(patience->deadline_ms, patience->next_poll_ms));
    return rc;
}

int patience_sleep(struct patience *patience, uint64_t duration_ms)
{
    uint64_t end_ms = clock_ms() + duration_ms;
    for (;;) {
        int rc = patience_check(patience);
        uint64_t now_ms = clock_ms();
        if (rc < 0 || now_ms >= end_ms)
            return rc;
        clock_sleep_ms(min_u64(end_ms - now_ms, POLL_MS));
    }
}

bool patience_is_cancelled(const struct patience *patience)
{
    return patience->cancelled && patience->cancelled(patience->context);
}

static bool has_run_out(void *context)
{
    const struct patience *outer = context;
    return clock_ms() >= outer->deadline_ms || patience_is_cancelled(outer);
}

struct patience patience_within(const struct patience *outer)
{
    return (struct patience){FOREVER, has_run_out, (void *)outer};
}

bool flag_is_set(void *flag)
{
    return *(atomic_bool *)flag;
}
