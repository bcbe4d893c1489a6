/* A linearizable register whose callers are not always told what happened. */
#include <errno.h>
#include <string.h>

#include "matchmaker/matchmaker.h"
#include "world.h"

#define LATENCY_US 30000

static struct register_value stored;
static uint64_t trouble_until_us;
static uint64_t away_until_us;
static uint64_t full_until_us;
static int bars[MACHINES];

void register_calm(void)
{
    trouble_until_us = away_until_us = full_until_us = 0;
}

void register_reset(void)
{
    stored = (struct register_value){0};
    memset(bars, 0, sizeof bars);
    register_calm();
}

void register_trouble_until(uint64_t until_us)
{
    trouble_until_us = until_us;
}

void register_away_until(uint64_t until_us)
{
    away_until_us = until_us;
}

void register_full_until(uint64_t until_us)
{
    full_until_us = until_us;
}

void register_bar(int machine, int rc)
{
    bars[machine] = rc;
}

bool register_is_barred(int machine)
{
    return bars[machine] != 0;
}

/* A call that does not get through may fail at once, or hang for seconds. */
static int reach(struct patience *patience)
{
    int machine = process_current()->machine;
    int rc = machine != OBSERVER && clock_us() < away_until_us ? -ETIMEDOUT : bars[machine];
    if (rc == 0)
        return 0;
    sleep_us(random_scale(LATENCY_US));
    if (rc == -ETIMEDOUT)
        patience_sleep(patience, random_below(3000));
    return fail(rc, "cannot be reached");
}

static bool in_trouble(void)
{
    sleep_us(random_scale(LATENCY_US));
    return clock_us() < trouble_until_us && process_current()->machine != OBSERVER && !one_in(3);
}

static bool apply(const struct register_value *value)
{
    bool next = value->version == stored.version + 1;
    if (next)
        stored = *value;
    return next;
}

static void apply_late(void *value)
{
    sleep_us(random_scale(3000000));
    apply(value);
}

static int read_register(struct matchmaker *matchmaker, struct register_value *value,
                         struct patience *patience)
{
    (void)matchmaker;
    int rc = reach(patience);
    if (rc < 0)
        return rc;
    if (in_trouble())
        return fail(-ETIMEDOUT, "no answer in time");
    *value = stored;
    sleep_us(random_scale(LATENCY_US));
    return 0;
}

static int swap_register(struct matchmaker *matchmaker, const struct register_value *value,
                         struct register_value *found, struct patience *patience)
{
    (void)matchmaker;
    int rc = reach(patience);
    if (rc < 0)
        return rc;
    if (clock_us() < full_until_us) {
        sleep_us(random_scale(LATENCY_US));
        return fail(-ENOSPC, "no space for the record");
    }
    if (!in_trouble()) {
        bool swapped = apply(value);
        *found = stored;
        sleep_us(random_scale(LATENCY_US));
        return swapped ? 0 : fail(-ESTALE, "the record has changed");
    }
    if (one_in(2))
        process_start(OBSERVER, apply_late, world_copy(value, sizeof *value));
    else if (one_in(2))
        apply(value);
    return fail(-ETIMEDOUT, "no answer in time");
}

static void close_register(struct matchmaker *matchmaker)
{
    (void)matchmaker;
}

int matchmaker_open(struct matchmaker **matchmaker, const struct matchmaker_settings *settings,
                    const char *volume)
{
    (void)settings;
    (void)volume;
    static struct matchmaker only = {
        .name = "simulated", .read = read_register, .swap = swap_register, .close = close_register};
    *matchmaker = &only;
    return 0;
}

int matchmaker_resolve_url(char resolved[MATCHMAKER_URL_BYTES], const char *directory,
                           const char *url)
{
    (void)directory;
    resolved[0] = '\0';
    return fail(-EINVAL, "%s: the simulator has one matchmaker, and no URLs", url);
}
