/* Errors are negative errno values, with one message per thread that gains context as it rises. */
#pragma once

#define ERROR_BYTES 2048
#define PRINTF_LIKE(format_at) __attribute__((format(printf, format_at, (format_at) + 1)))

/* Each of these evaluates to `code`. They are macros so that static analysis can see as much. */
#define fail(code, ...) (error_set(__VA_ARGS__), (code))
#define fail_context(code, ...) (error_prefix(__VA_ARGS__), (code))

/* Stays on in release builds. For our own invariants, never for what a disk or a peer says. */
#define ensure(condition) ((condition) ? (void)0 : error_abort(__FILE__, __LINE__, #condition))

/* Replaces this thread's message. The arguments may include error_text(). */
void error_set(const char *format, ...) PRINTF_LIKE(1);

/* Puts "<context>: " before this thread's message. */
void error_prefix(const char *format, ...) PRINTF_LIKE(1);

/* Sets the message "<context>: <strerror(errno)>". */
void error_set_errno(const char *format, ...) PRINTF_LIKE(1);

/* The errno that error_set_errno() last saw on this thread, negated. */
int error_last_errno(void);

static inline int error_negative(int code)
{
    return code < 0 ? code : -1;
}

#define fail_errno(...) (error_set_errno(__VA_ARGS__), error_negative(error_last_errno()))

/* This thread's message, valid until its next failure. */
const char *error_text(void);

_Noreturn void error_abort(const char *file, int line, const char *condition);
