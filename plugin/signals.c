#include "signals.h"

#include <nbdkit-plugin.h>
#include <signal.h>
#include <stdatomic.h>

static const int stop_signals[] = {SIGINT, SIGTERM, SIGQUIT, SIGHUP};
#define STOP_SIGNALS (sizeof stop_signals / sizeof stop_signals[0])

static struct sigaction nbdkit_action;
static atomic_bool stopping;

static void note_signal(int number)
{
    stopping = true;
    nbdkit_action.sa_handler(number);
}

void signals_watch(void)
{
    /* nbdkit has one handler for all four. */
    sigaction(SIGTERM, NULL, &nbdkit_action);
    struct sigaction ours = {.sa_handler = note_signal, .sa_flags = SA_RESTART};
    sigfillset(&ours.sa_mask);
    for (size_t i = 0; i < STOP_SIGNALS; i++)
        sigaction(stop_signals[i], &ours, NULL);
    /* With no client, a sleep fails only if a signal has come already. */
    if (nbdkit_nanosleep(0, 0) < 0)
        stopping = true;
}

bool signals_stopping(void)
{
    return stopping;
}
