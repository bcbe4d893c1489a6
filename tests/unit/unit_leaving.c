/* Traces of a backup's stop: the time, what it sees, and the step that it must take. */
#include "cast.h"

#include "protocol/leaving.h"

#define WAIT_MS 150000

enum {
    /* The last step succeeded. */
    OK = 1,
    BOUND = 2,
    HEARD = 4,
    STREAMS = 8 | HEARD,
    LAST_WRITES = 16,
    OLD = 32,
    FAILING = 64,
    SIGNAL = 128,
    ANCHORED = 256,
};

struct line {
    uint64_t now_ms;
    unsigned sees;
    enum leave_step step;
    enum leave_obstacle obstacle;
};

static void play(uint64_t wait_ms, const struct line *lines, size_t count)
{
    struct leaving leaving = leaving_begin(wait_ms, 0);
    for (size_t i = 0; i < count; i++) {
        unsigned sees = lines[i].sees;
        struct leave_event event = {
            .now_ms = lines[i].now_ms,
            .succeeded = sees & OK,
            .interrupted = sees & SIGNAL,
            .bound = sees & BOUND,
            .primary_heard = sees & HEARD,
            .primary_streams = (sees & STREAMS) == STREAMS,
            .primary_is_old = sees & OLD,
            .anchored = sees & ANCHORED,
            .took_last_writes = sees & LAST_WRITES,
            .caught_up = sees & LAST_WRITES,
            .disk_failing = sees & FAILING,
        };
        struct leave_action action = leaving_step(&leaving, &event);
        assert_line(i, action.step, lines[i].step);
        assert_line(i, action.obstacle, lines[i].obstacle);
    }
}

TEST(under_a_live_primary_it_takes_the_last_writes_and_is_released)
{
    PLAY(WAIT_MS, {
                      {0, BOUND | STREAMS, LEAVE_WAIT},
                      {5000, BOUND | STREAMS, LEAVE_WAIT},
                      {5010, BOUND | STREAMS | LAST_WRITES, LEAVE_CEASE},
                      {5010, BOUND | STREAMS, LEAVE_SETTLE},
                      {5020, OK | BOUND | HEARD, LEAVE_WAIT},
                      {5030, 0, LEAVE_EXIT},
                  });
}

TEST(with_the_primary_gone_it_departs_before_it_copies_to_anyone)
{
    PLAY(WAIT_MS, {
                      {0, BOUND, LEAVE_WAIT},
                      {400, BOUND, LEAVE_CEASE},
                      {400, BOUND, LEAVE_SETTLE},
                      {410, OK | BOUND, LEAVE_DEPART},
                      {420, OK | BOUND, LEAVE_LEVEL},
                      {430, BOUND, LEAVE_EXIT},
                  });
}

TEST(one_that_was_never_a_member_just_goes)
{
    PLAY(WAIT_MS, {
                      {0, 0, LEAVE_CEASE},
                      {0, 0, LEAVE_SETTLE},
                      {0, OK, LEAVE_EXIT},
                  });
}

TEST(it_stays_while_the_matchmaker_is_away_and_then_fails)
{
    PLAY(WAIT_MS, {
                      {400, BOUND, LEAVE_CEASE},
                      {400, BOUND, LEAVE_SETTLE},
                      {410, OK | BOUND, LEAVE_DEPART},
                      {420, BOUND, LEAVE_WAIT, LEAVE_AWAITS_RECORD},
                      {720, BOUND, LEAVE_DEPART, LEAVE_AWAITS_RECORD},
                      {WAIT_MS - 1, BOUND, LEAVE_WAIT, LEAVE_AWAITS_RECORD},
                      {WAIT_MS, BOUND, LEAVE_FAIL, LEAVE_AWAITS_RECORD},
                  });
}

TEST(a_second_signal_still_gives_each_step_one_try)
{
    PLAY(WAIT_MS, {
                      {0, BOUND | STREAMS | SIGNAL, LEAVE_CEASE},
                      {0, BOUND | STREAMS | SIGNAL, LEAVE_SETTLE},
                      {10, OK | BOUND | HEARD | SIGNAL, LEAVE_DEPART},
                      {20, BOUND | HEARD | SIGNAL, LEAVE_FAIL, LEAVE_AWAITS_RECORD},
                  });
}

TEST(a_full_disk_holds_it_briefly_if_the_primary_has_its_writes)
{
    PLAY(WAIT_MS, {
                      {0, BOUND | STREAMS | FAILING, LEAVE_CEASE},
                      {0, BOUND | STREAMS | FAILING, LEAVE_SETTLE},
                      {300, BOUND | HEARD | FAILING, LEAVE_WAIT},
                      {310, FAILING, LEAVE_SETTLE, LEAVE_AWAITS_DISK},
                      {15000, FAILING, LEAVE_FAIL, LEAVE_AWAITS_DISK},
                  });
}

TEST(a_full_disk_holds_it_for_the_whole_wait_if_its_memory_is_the_last_copy)
{
    PLAY(WAIT_MS, {
                      {0, BOUND | FAILING, LEAVE_CEASE},
                      {0, BOUND | FAILING, LEAVE_SETTLE},
                      {300, BOUND | FAILING, LEAVE_DEPART},
                      {310, OK | BOUND | FAILING, LEAVE_SETTLE, LEAVE_AWAITS_DISK},
                      {100000, BOUND | FAILING, LEAVE_SETTLE, LEAVE_AWAITS_DISK},
                      {100300, OK | BOUND, LEAVE_LEVEL},
                      {100310, BOUND, LEAVE_EXIT},
                  });
}

TEST(it_needs_no_matchmaker_under_an_old_primary_or_if_anchored)
{
    const unsigned excuses[] = {OLD, ANCHORED};
    for (size_t i = 0; i < COUNT_OF(excuses); i++) {
        unsigned sees = BOUND | STREAMS | LAST_WRITES | excuses[i];
        PLAY(0, {
                    {0, sees, LEAVE_CEASE},
                    {0, sees, LEAVE_SETTLE},
                    {10, OK | sees, LEAVE_DEPART},
                    {20, sees, LEAVE_EXIT},
                });
    }
}

TEST(it_takes_a_ballot_only_for_an_old_primary_that_is_not_heard)
{
    PLAY(WAIT_MS, {
                      {400, BOUND | OLD, LEAVE_CEASE},
                      {400, BOUND | OLD, LEAVE_SETTLE},
                      {410, OK | BOUND | OLD, LEAVE_DEPART},
                      {420, OK | BOUND | OLD, LEAVE_SEAL},
                      {430, BOUND | OLD, LEAVE_EXIT},
                  });
}

TEST(it_levels_only_a_backup_that_is_behind_in_its_own_ballot)
{
    struct state own = settled(7);
    struct report other = {.promise.ballot = 1, .state = settled(6)};
    assert_true(leaving_may_level(&own, &other));
    other.promise.ballot = 2;
    assert_false(leaving_may_level(&own, &other));
    other = (struct report){.promise.ballot = 1, .state = settled(8)};
    assert_false(leaving_may_level(&own, &other));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(under_a_live_primary_it_takes_the_last_writes_and_is_released),
        cmocka_unit_test(with_the_primary_gone_it_departs_before_it_copies_to_anyone),
        cmocka_unit_test(one_that_was_never_a_member_just_goes),
        cmocka_unit_test(it_stays_while_the_matchmaker_is_away_and_then_fails),
        cmocka_unit_test(a_second_signal_still_gives_each_step_one_try),
        cmocka_unit_test(a_full_disk_holds_it_briefly_if_the_primary_has_its_writes),
        cmocka_unit_test(a_full_disk_holds_it_for_the_whole_wait_if_its_memory_is_the_last_copy),
        cmocka_unit_test(it_needs_no_matchmaker_under_an_old_primary_or_if_anchored),
        cmocka_unit_test(it_takes_a_ballot_only_for_an_old_primary_that_is_not_heard),
        cmocka_unit_test(it_levels_only_a_backup_that_is_behind_in_its_own_ballot),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
