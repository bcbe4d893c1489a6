/* Lines for the operator. */
#pragma once

#include "base/error.h"

enum notice_level {
    NOTICE_INFO,
    NOTICE_WARNING,
    NOTICE_ERROR
};

typedef void notice_sink(int level, const char *line);

/* Redirects lines from standard error to `sink`. Call it before any thread starts. */
void notice_redirect(notice_sink *sink);

void notice(enum notice_level level, const char *format, ...) PRINTF_LIKE(2);
