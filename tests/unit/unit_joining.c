/* Traces of one backup's dealings with a primary of ballot 1, whose log has writes 101 to 200. */
#include "cast.h"

#include "protocol/joining.h"

enum {
    OLD = 1,
    LIVE = 2,
    PARTIAL = 4,
    MEMBER = 8,
    NEEDED = 16,
    SURPLUS = 32,
    STOPPING = 64,
    CEASED = 128 | STOPPING,
    UNNEEDED = 256,
    RELEASED = 512,
};

struct line {
    uint64_t now_ms;
    enum tenure tenure;
    struct position position;
    unsigned sees;
    enum join_action_kind kind;
    bool holds_writers;
};

static void play(bool diverged, const struct line *lines, size_t count)
{
    struct joining joining = {diverged};
    for (size_t i = 0; i < count; i++) {
        unsigned sees = lines[i].sees;
        struct report report = {
            .state = {LINEAGE, lines[i].position, .partial = sees & PARTIAL, .live = sees & LIVE},
            .stopping = sees & STOPPING};
        report.traits = (sees & OLD ? 0 : TRAIT_DEPARTS) |
                        ((sees & CEASED) == CEASED ? TRAIT_CEASED : 0) |
                        (sees & RELEASED ? TRAIT_RELEASED : 0);
        struct join_event event = {
            lines[i].now_ms, &report,         lines[i].tenure, LINEAGE,       1, 100, 200,
            sees & MEMBER,   sees & UNNEEDED, sees & NEEDED,   sees & SURPLUS};
        struct join_action action = joining_step(&joining, &event);
        assert_line(i, action.kind, lines[i].kind);
        assert_line(i, action.hold_ms > 0, lines[i].holds_writers);
    }
}

TEST(a_first_member_takes_the_offer_and_waits_for_the_activation)
{
    PLAY(false, {
                    {0, TENURE_STARTING, {0, 0}, 0, JOIN_INSTALL},
                    {10, TENURE_STARTING, {1, 100}, LIVE, JOIN_WAIT},
                    {20, TENURE_SERVING, {1, 100}, LIVE | MEMBER, JOIN_STREAM},
                });
}

TEST(a_newcomer_that_was_fed_needs_one_copy_however_long_it_took)
{
    PLAY(false, {
                    {0, TENURE_SERVING, {0, 0}, 0, JOIN_COPY},
                    {900000, TENURE_SERVING, {1, 190}, LIVE, JOIN_STREAM},
                });
}

TEST(a_restarted_backup_resumes_only_if_the_log_reaches_back_to_it)
{
    PLAY(false, {
                    {0, TENURE_SERVING, {1, 100}, 0, JOIN_STREAM},
                });
    PLAY(false, {
                    {0, TENURE_SERVING, {1, 99}, 0, JOIN_COPY},
                });
    PLAY(false, {
                    {0, TENURE_SERVING, {1, 150}, PARTIAL, JOIN_COPY},
                });
    PLAY(false, {
                    {0, TENURE_SERVING, {0, 150}, 0, JOIN_COPY},
                });
    PLAY(false, {
                    {0, TENURE_SERVING, {1, 150}, OLD, JOIN_COPY},
                });
}

TEST(writers_wait_only_after_a_quick_copy_or_while_flushes_wait_anyway)
{
    PLAY(false, {
                    {0, TENURE_SERVING, {0, 0}, OLD, JOIN_COPY},
                    {5000, TENURE_SERVING, {0, 0}, OLD | PARTIAL, JOIN_COPY},
                    {5500, TENURE_SERVING, {0, 0}, OLD | PARTIAL, JOIN_COPY, true},
                    {9000, TENURE_SERVING, {0, 0}, OLD | PARTIAL, JOIN_COPY},
                    {19000, TENURE_SERVING, {0, 0}, OLD | PARTIAL | NEEDED, JOIN_COPY, true},
                    {29000, TENURE_SERVING, {1, 200}, OLD | LIVE, JOIN_STREAM},
                });
}

TEST(a_member_whose_root_differs_is_copied_to_whatever_its_position)
{
    PLAY(true, {
                   {0, TENURE_SERVING, {1, 200}, LIVE | MEMBER, JOIN_COPY},
                   {10, TENURE_SERVING, {1, 200}, LIVE | MEMBER, JOIN_STREAM},
               });
}

TEST(a_backup_beyond_2f_stands_by_until_there_is_room)
{
    PLAY(false, {
                    {0, TENURE_SERVING, {0, 0}, SURPLUS, JOIN_STAND_BY},
                    {10, TENURE_SERVING, {0, 0}, 0, JOIN_COPY},
                });
}

TEST(a_backup_is_released_once_and_only_when_the_record_can_do_without_it)
{
    PLAY(
        false,
        {
            {0, TENURE_SERVING, {1, 150}, LIVE | MEMBER | STOPPING, JOIN_STREAM},
            {10, TENURE_SERVING, {1, 200}, LIVE | MEMBER | CEASED, JOIN_WAIT},
            {20, TENURE_SERVING, {1, 200}, LIVE | MEMBER | CEASED | UNNEEDED, JOIN_RELEASE},
            {30, TENURE_SERVING, {1, 200}, LIVE | MEMBER | CEASED | UNNEEDED | RELEASED, JOIN_WAIT},
        });
    PLAY(false, {
                    {0, TENURE_SEALED, {1, 200}, LIVE | MEMBER, JOIN_RELEASE},
                });
    PLAY(false, {
                    {0, TENURE_SEALED, {1, 200}, LIVE | MEMBER | OLD, JOIN_WAIT},
                });
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_first_member_takes_the_offer_and_waits_for_the_activation),
        cmocka_unit_test(a_newcomer_that_was_fed_needs_one_copy_however_long_it_took),
        cmocka_unit_test(a_restarted_backup_resumes_only_if_the_log_reaches_back_to_it),
        cmocka_unit_test(writers_wait_only_after_a_quick_copy_or_while_flushes_wait_anyway),
        cmocka_unit_test(a_member_whose_root_differs_is_copied_to_whatever_its_position),
        cmocka_unit_test(a_backup_beyond_2f_stands_by_until_there_is_room),
        cmocka_unit_test(a_backup_is_released_once_and_only_when_the_record_can_do_without_it),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
