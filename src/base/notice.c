#include "base/notice.h"

#include <stdarg.h>
#include <stdio.h>

static notice_sink *current_sink;

void notice_redirect(notice_sink *sink)
{
    current_sink = sink;
}

void notice(enum notice_level level, const char *format, ...)
{
    static const char *const prefixes[] = {"", "warning: ", "error: "};
    char line[ERROR_BYTES + 256];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(line, sizeof line, format, arguments);
    va_end(arguments);
    if (current_sink)
        current_sink((int)level, line);
    else
        fprintf(stderr, "rollbaccine: %s%s\n", prefixes[level], line);
}
