#include "base/error.h"

#include <errno.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static _Thread_local char message[ERROR_BYTES];
static _Thread_local int last_errno;

/* Formats aside first, because an argument or `cause` may be the message itself. */
static void compose(const char *cause, const char *format, va_list arguments)
{
    char text[ERROR_BYTES];
    vsnprintf(text, sizeof text, format, arguments);
    size_t used = strlen(text);
    if (cause)
        snprintf(text + used, sizeof text - used, ": %.*s", (int)(sizeof text - used), cause);
    memcpy(message, text, strlen(text) + 1);
}

void error_set(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    compose(NULL, format, arguments);
    va_end(arguments);
}

void error_prefix(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    compose(message, format, arguments);
    va_end(arguments);
}

void error_set_errno(const char *format, ...)
{
    last_errno = errno;
    char buffer[128];
    va_list arguments;
    va_start(arguments, format);
    compose(strerror_r(last_errno, buffer, sizeof buffer), format, arguments);
    va_end(arguments);
}

int error_last_errno(void)
{
    return -last_errno;
}

const char *error_text(void)
{
    return message;
}

_Noreturn void error_abort(const char *file, int line, const char *condition)
{
    fprintf(stderr, "rollbaccine: %s:%d: invariant broken: %s\n", file, line, condition);
    abort();
}
