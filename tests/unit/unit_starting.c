/* Traces of a start, with f = 1: the time, how the last step went, and the step that must follow.
 */
#include "cast.h"

#include "protocol/starting.h"

#define WAIT_MS 60000

struct line {
    uint64_t now_ms;
    enum start_outcome outcome;
    enum start_step step;
    enum start_obstacle obstacle;
    uint32_t installed;
    bool installing;
    bool progressed;
};

struct scene {
    struct starting starting;
    struct record record;
    struct outlook outlook;
};

/* The primary has crashed, and both of its backups answer. */
static struct scene *scene_new(enum start_purpose purpose, uint64_t first_index,
                               uint64_t second_index)
{
    static struct scene scene;
    scene.record = active_record(1, 2);
    scene.outlook = (struct outlook){
        {{node(1), settled(first_index)}, {node(2), settled(second_index)}}, 2, true, 2, 1};
    starting_begin(&scene.starting, purpose, WAIT_MS, 0);
    return &scene;
}

static void play(struct scene *scene, const struct line *lines, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        const struct line *line = &lines[i];
        struct start_event event = {line->outcome,   line->now_ms,     &scene->record,
                                    &scene->outlook, line->progressed, line->installed,
                                    line->installing};
        struct start_action action = starting_step(&scene->starting, &event);
        assert_line(i, action.step, line->step);
        assert_line(i, action.obstacle, line->obstacle);
    }
}

static void choose(struct scene *scene)
{
    PLAY(scene, {
                    {0, OUTCOME_DONE, START_REGISTER},
                    {0, OUTCOME_DONE, START_CANVASS},
                    {0, OUTCOME_DONE, START_TAKE},
                });
}

TEST(a_start_takes_the_furthest_state_and_gives_a_straggler_one_second)
{
    struct scene *scene = scene_new(START_TO_SERVE, 5, 7);
    choose(scene);
    assert_true(scene->starting.source == 1 && scene->starting.offer.strict);
    PLAY(scene, {
                    {10, OUTCOME_DONE, START_INSTALL},
                    {20, OUTCOME_FAILED, START_INSTALL, .installed = 1, .installing = true},
                    {1020, OUTCOME_FAILED, START_ACTIVATE, .installed = 1, .installing = true},
                    {1030, OUTCOME_FAILED, START_ACTIVATE, OBSTACLE_STEP},
                    {1530, OUTCOME_DONE, START_DONE},
                });
}

TEST(a_start_that_cannot_succeed_takes_no_ballot)
{
    struct scene *scene = scene_new(START_TO_SERVE, 5, 7);
    scene->outlook.vote_count = 1;
    PLAY(scene, {
                    {0, OUTCOME_DONE, START_LOOK, OBSTACLE_NO_STATE},
                });
    scene->outlook.vote_count = 2;
    scene->outlook.usable_backups = 0;
    PLAY(scene, {
                    {10, OUTCOME_DONE, START_LOOK, OBSTACLE_TOO_FEW_BACKUPS},
                    {WAIT_MS, OUTCOME_DONE, START_REFUSE, OBSTACLE_TOO_FEW_BACKUPS},
                });
    scene = scene_new(START_TO_SERVE, 5, 7);
    scene->outlook.highest_ballot = 2;
    PLAY(scene, {
                    {0, OUTCOME_DONE, START_REFUSE, OBSTACLE_RECORD_ROLLED_BACK},
                });
}

TEST(a_long_copy_is_neither_cut_off_nor_counted_against_the_wait)
{
    struct scene *scene = scene_new(START_TO_SERVE, 7, 7);
    choose(scene);
    PLAY(scene, {
                    {500000, OUTCOME_FAILED, START_LOOK, OBSTACLE_STEP, .progressed = true},
                });
    choose(scene);
    PLAY(scene, {
                    {500100, OUTCOME_DONE, START_INSTALL},
                    {900000, OUTCOME_FAILED, START_INSTALL, .installing = true},
                    {900100, OUTCOME_FAILED, START_REFUSE, OBSTACLE_TOO_FEW_INSTALLED},
                });
}

TEST(a_damaged_source_is_passed_over_and_taken_only_as_the_last_choice)
{
    struct scene *scene = scene_new(START_TO_SERVE, 7, 7);
    for (int source = 0; source < 2; source++) {
        choose(scene);
        assert_true(scene->starting.source == source && scene->starting.offer.strict);
        PLAY(scene, {
                        {0, OUTCOME_DAMAGE, START_LOOK},
                    });
    }
    choose(scene);
    assert_false(scene->starting.offer.strict);
    PLAY(scene, {
                    {WAIT_MS, OUTCOME_DAMAGE, START_REFUSE, OBSTACLE_LAST_COPY},
                });
}

TEST(a_seal_waits_for_the_primary_to_fade_and_comes_before_any_copy)
{
    struct scene *scene = scene_new(START_TO_SEAL, 5, 7);
    scene->outlook.primary_heard = true;
    PLAY(scene, {
                    {0, OUTCOME_DONE, START_LOOK, OBSTACLE_PRIMARY_HEARD},
                });
    scene->outlook.primary_heard = false;
    PLAY(scene, {
                    {3000, OUTCOME_DONE, START_REGISTER},
                    {3010, OUTCOME_DONE, START_CANVASS},
                    {3020, OUTCOME_DONE, START_SEAL},
                    {3030, OUTCOME_DONE, START_SPREAD},
                    {9000, OUTCOME_FAILED, START_RELEASE},
                    {9010, OUTCOME_DONE, START_DONE},
                });
    assert_int_equal(scene->starting.floor.index, 7);
}

TEST(a_look_ahead_refuses_only_when_every_node_has_answered)
{
    for (int all_heard = 0; all_heard < 2; all_heard++) {
        struct scene *scene = scene_new(START_TO_FORESEE, 5, 7);
        scene->outlook.vote_count = 1;
        scene->outlook.all_heard = all_heard;
        PLAY(scene, {
                        {WAIT_MS, OUTCOME_DONE, all_heard ? START_REFUSE : START_DONE,
                         all_heard ? OBSTACLE_NO_STATE : OBSTACLE_NONE},
                    });
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_start_takes_the_furthest_state_and_gives_a_straggler_one_second),
        cmocka_unit_test(a_start_that_cannot_succeed_takes_no_ballot),
        cmocka_unit_test(a_long_copy_is_neither_cut_off_nor_counted_against_the_wait),
        cmocka_unit_test(a_damaged_source_is_passed_over_and_taken_only_as_the_last_choice),
        cmocka_unit_test(a_seal_waits_for_the_primary_to_fade_and_comes_before_any_copy),

        cmocka_unit_test(a_look_ahead_refuses_only_when_every_node_has_answered),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
