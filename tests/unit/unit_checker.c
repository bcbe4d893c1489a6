/* The simulator's checker, on histories whose verdict is known. */
#include "unit.h"

#include "../sim/checker.h"

/* A script of completed operations: "w1" writes 1 to block 0 and "W1" to block 1, "r1" and "R1"
 * read, "f" flushes, "|" is a crash, and "!" one that forgives flushes. */
static const char *verdict(const char *script)
{
    history_reset();
    size_t era = history_begin_era(0);
    for (const char *step = script; *step; step++) {
        if (*step == '!')
            history_forgive_last_flushes();
        if (*step == '|' || *step == '!')
            era = history_begin_era(era + 1);
        if (*step == 'f')
            history_respond(history_invoke(era, OPERATION_FLUSH, 0, 0), 0);
        if (!strchr("wWrR", *step))
            continue;
        uint64_t value = (uint64_t)(step[1] - '0');
        enum operation_kind kind = strchr("wW", *step) ? OPERATION_WRITE : OPERATION_READ;
        history_respond(history_invoke(era, kind, strchr("WR", *step) != NULL, value), value);
    }
    return history_check();
}

TEST(what_an_honest_disk_can_do_passes)
{
    const char *scripts[] = {"r0 w1 r1",        "w1 | r0",          "w1 | r1",
                             "w1 f w2 w3 | r2", "w1 W2 | r0 R2",    "w1 f w0 | r0",
                             "w1 f w2 | | r2",  "w1 f W2 f ! r1 R0"};
    for (size_t i = 0; i < COUNT_OF(scripts); i++)
        assert_null(verdict(scripts[i]));
}

TEST(what_no_honest_disk_can_do_fails)
{
    const char *scripts[] = {
        "r1",           "w1 w2 r1",     "w1 f | r0",        "w1 f w2 f | r1",   "w1 | r0 r1",
        "w1 | r1 | r0", "w1 | r0 | r1", "w1 f | w2 f | r1", "w1 f W2 f ! r0 R2"};
    for (size_t i = 0; i < COUNT_OF(scripts); i++)
        assert_non_null(verdict(scripts[i]));
}

TEST(a_pending_write_may_be_seen_but_not_then_unseen)
{
    assert_null(verdict("w1"));
    history_invoke(0, OPERATION_WRITE, 0, 2);
    history_respond(history_invoke(0, OPERATION_READ, 0, 0), 1);
    history_respond(history_invoke(0, OPERATION_READ, 0, 0), 2);
    assert_null(history_check());
    history_respond(history_invoke(0, OPERATION_READ, 0, 0), 1);
    assert_non_null(history_check());
}

TEST(a_replaced_primary_may_read_but_not_flush)
{
    assert_null(verdict("w1 f | w2"));
    history_respond(history_invoke(0, OPERATION_READ, 0, 0), 1);
    assert_null(history_check());
    history_respond(history_invoke(0, OPERATION_FLUSH, 0, 0), 0);
    assert_non_null(history_check());
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(what_an_honest_disk_can_do_passes),
        cmocka_unit_test(what_no_honest_disk_can_do_fails),
        cmocka_unit_test(a_pending_write_may_be_seen_but_not_then_unseen),
        cmocka_unit_test(a_replaced_primary_may_read_but_not_flush),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
