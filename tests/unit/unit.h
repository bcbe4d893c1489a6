/* What the unit tests share. */
#pragma once

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>
/* The engine has a fail() of its own. */
#undef fail

#include <errno.h>
#include <ftw.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/error.h"
#include "crypto/keyring.h"

#define TEST(name) static void name(void **state __attribute__((unused)))

#define assert_fails(call, code, text)                                                             \
    do {                                                                                           \
        assert_int_equal((call), (code));                                                          \
        assert_non_null(strstr(error_text(), (text)));                                             \
    } while (0)

static inline struct keyring keys_from(uint8_t seed)
{
    struct keyring keys;
    keyring_derive(&keys, (uint8_t[KEY_BYTES]){seed});
    return keys;
}

/* Setup and teardown that run a test in an empty directory. */
static inline int enter_scratch(void **state)
{
    char *path = strdup("/tmp/rollbaccine-unit-XXXXXX");
    *state = path;
    return mkdtemp(path) ? chdir(path) : -1;
}

static inline int remove_entry(const char *path, const struct stat *status, int kind,
                               struct FTW *walk)
{
    (void)status;
    (void)kind;
    (void)walk;
    return remove(path);
}

static inline int leave_scratch(void **state)
{
    int rc = nftw(*state, remove_entry, 4, FTW_DEPTH | FTW_PHYS);
    free(*state);
    return rc;
}

#define scratch_test(name) cmocka_unit_test_setup_teardown(name, enter_scratch, leave_scratch)
