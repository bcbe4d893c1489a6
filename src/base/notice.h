/* Lines for the operator. */
#pragma once

#include <stdbool.h>

#include "base/error.h"

enum notice_level {
    NOTICE_INFO,
    NOTICE_WARNING,
    NOTICE_ERROR
};

typedef void notice_sink(int level, const char *line);

/* Redirects lines from standard error to `sink`. Call it before any thread starts. */
void notice_redirect(notice_sink *sink);

/* Gives `observer` each line too. Safe to call at any time. */
void notice_observe(notice_sink *observer);

/* Draws a bar on standard error if that is a terminal, and returns whether it is. A `fraction` of
 * 1 takes the bar away. */
bool notice_progress(const char *label, double fraction);

void notice(enum notice_level level, const char *format, ...) PRINTF_LIKE(2);
