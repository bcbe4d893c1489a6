#include "base/notice.h"

#include <stdarg.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#define BAR_WIDTH 40

static notice_sink *current_sink;
static notice_sink *_Atomic current_observer;

void notice_redirect(notice_sink *sink)
{
    current_sink = sink;
}

void notice_observe(notice_sink *observer)
{
    current_observer = observer;
}

bool notice_progress(const char *label, double fraction)
{
    if (!isatty(STDERR_FILENO))
        return false;
    char bar[BAR_WIDTH + 1] = "";
    memset(bar, '#', fraction < 1 ? (size_t)(fraction * BAR_WIDTH) : 0);
    if (fraction < 1)
        fprintf(stderr, "%s [%-*s] %3.0f%%\r", label, BAR_WIDTH, bar, 100 * fraction);
    else
        fputs("\033[K", stderr);
    return true;
}

void notice(enum notice_level level, const char *format, ...)
{
    static const char *const prefixes[] = {"", "warning: ", "error: "};
    char line[ERROR_BYTES + 256];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(line, sizeof line, format, arguments);
    va_end(arguments);
    notice_sink *observer = current_observer;
    if (observer)
        observer((int)level, line);
    if (current_sink)
        current_sink((int)level, line);
    else
        fprintf(stderr, "rollbaccine: %s%s\n", prefixes[level], line);
}
