/* Traces of a live primary's roll, with f = 1 and a log of 100 writes. */
#include "cast.h"

#include "protocol/roll.h"

enum happening {
    /* Events for the roll, which must answer with the line's action. */
    TICK,
    TICK_WITH_WRITERS_WAITING,
    IDLE,
    AMENDED,
    OUTBID,
    RECORDED,
    /* What the backup `who` does, at `index`. */
    STREAMS,
    ACKNOWLEDGES,
    CHECKPOINTS,
    DIFFERS,
    CEASES,
    HANGS_UP,
    /* What the primary does, at `index`. */
    PROBED,
    FLUSH_FINISHES,
    FLUSH_WAITS,
};

struct line {
    uint64_t now_ms;
    enum happening what;
    enum roll_action_kind action;
    uint8_t who;
    uint64_t index;
};

struct scene {
    struct quorum quorum;
    struct roll roll;
    struct probe probe;
};

static struct scene *scene_new(uint8_t backups)
{
    static struct scene scene;
    struct record record = active_record(1, backups);
    scene = (struct scene){.roll.round = 1};
    quorum_start(&scene.quorum, &record.active, 1, 0, 0);
    for (size_t i = 0; i < backups; i++)
        quorum_begin_stream(&scene.quorum, &record.active.backups[i].identity, "", 0, 0);
    return &scene;
}

static void play_backup(struct scene *scene, const struct line *line)
{
    struct identity who = node(line->who);
    struct seat *seat = line->what == STREAMS ? quorum_begin_stream(&scene->quorum, &who, "",
                                                                    line->index, line->now_ms)
                                              : quorum_find(&scene->quorum, &who);
    struct state state = settled(line->index);
    state.settled = line->what >= CHECKPOINTS;
    state.root[1] += line->what == DIFFERS;
    seat->streaming = line->what != HANGS_UP;
    if (!seat->streaming)
        return;
    seat_hear(seat, &state, line->what == CEASES ? TRAIT_CEASED : 0, line->what == CEASES,
              line->now_ms);
    quorum_acknowledge(&scene->quorum, seat, 1, &(struct acknowledgement){line->index});
}

static void play(struct scene *scene, const struct line *lines, size_t count)
{
    static const enum roll_event_kind kinds[] = {
        ROLL_TICK, ROLL_TICK, ROLL_IDLE, ROLL_AMENDED, ROLL_OUTBID, ROLL_DEPARTURE_RECORDED};
    for (size_t i = 0; i < count; i++) {
        const struct line *line = &lines[i];
        if (line->what < STREAMS) {
            struct roll_event event = {
                kinds[line->what], line->now_ms,   100, line->what == TICK_WITH_WRITERS_WAITING,
                &scene->probe,     node(line->who)};
            enum roll_action_kind action = roll_step(&scene->roll, &scene->quorum, &event).kind;
            assert_line(i, action, line->action);
        } else if (line->what < PROBED) {
            play_backup(scene, line);
        } else if (line->what == PROBED) {
            scene->probe = (struct probe){scene->probe.number + 1, line->index, true};
            memcpy(scene->probe.root, settled(line->index).root, HASH_BYTES);
        } else {
            bool finishes =
                quorum_finish_flush(&scene->quorum, &(struct acknowledgement){line->index});
            assert_line(i, finishes, line->what == FLUSH_FINISHES);
        }
    }
}

TEST(a_newcomer_counts_only_once_its_root_matched_and_the_record_lists_it)
{
    PLAY(scene_new(1), {
                           {0, STREAMS, .who = 2, .index = 5},
                           {0, IDLE, ROLL_PROBE},
                           {0, PROBED, .index = 8},
                           {0, IDLE, ROLL_REST},
                           {10, CHECKPOINTS, .who = 2, .index = 8},
                           {10, IDLE, ROLL_AMEND},
                           {10, FLUSH_WAITS, .index = 8},
                           {20, AMENDED, ROLL_REST},
                           {20, FLUSH_FINISHES, .index = 8},
                       });
}

TEST(a_backup_whose_root_differs_is_mended_and_not_admitted)
{
    PLAY(scene_new(1), {
                           {0, STREAMS, .who = 2, .index = 5},
                           {0, PROBED, .index = 8},
                           {10, DIFFERS, .who = 2, .index = 8},
                           {10, IDLE, ROLL_MEND},
                           {10, IDLE, ROLL_REST},
                       });
}

TEST(while_a_drop_is_in_doubt_flushes_go_on_but_the_dropped_one_does_not_count)
{
    PLAY(scene_new(2), {
                           {2999, ACKNOWLEDGES, .who = 1, .index = 5},
                           {2999, TICK, ROLL_REST},
                           {3000, TICK, ROLL_CUT_SILENT},
                           {3000, IDLE, ROLL_AMEND},
                           {3000, FLUSH_FINISHES, .index = 5},
                           {3100, ACKNOWLEDGES, .who = 2, .index = 6},
                           {3100, FLUSH_WAITS, .index = 6},
                           {3300, IDLE, ROLL_AMEND},
                       });
}

TEST(a_replacement_must_have_every_finished_flush)
{
    PLAY(scene_new(1), {
                           {0, STREAMS, .who = 2, .index = 5},
                           {0, PROBED, .index = 5},
                           {0, CHECKPOINTS, .who = 2, .index = 5},
                           {0, ACKNOWLEDGES, .who = 1, .index = 9},
                           {0, FLUSH_FINISHES, .index = 9},
                           {0, HANGS_UP, .who = 1},
                           {0, IDLE, ROLL_REST},
                           {10, ACKNOWLEDGES, .who = 2, .index = 9},
                           {10, IDLE, ROLL_AMEND},
                       });
}

TEST(nobody_is_cut_while_it_alone_has_a_write)
{
    PLAY(scene_new(2), {
                           {0, ACKNOWLEDGES, .who = 2, .index = 9},
                           {5000, ACKNOWLEDGES, .who = 1, .index = 8},
                           {5000, TICK, ROLL_REST},
                           {5010, ACKNOWLEDGES, .who = 1, .index = 9},
                           {5010, TICK, ROLL_CUT_SILENT},
                       });
}

TEST(a_slow_backup_is_cut_only_once_it_has_held_writers_up)
{
    PLAY(scene_new(2), {
                           {0, ACKNOWLEDGES, .who = 1, .index = 100},
                           {250, TICK, ROLL_REST},
                           {500, TICK, ROLL_REST},
                           {750, TICK, ROLL_REST},
                           {1000, TICK, ROLL_REST},
                           {1250, TICK_WITH_WRITERS_WAITING, ROLL_REST},
                           {1500, TICK_WITH_WRITERS_WAITING, ROLL_REST},
                           {1750, TICK_WITH_WRITERS_WAITING, ROLL_REST},
                           {2000, TICK_WITH_WRITERS_WAITING, ROLL_CUT_SLOW},
                       });
}

TEST(a_needed_backup_is_released_only_once_its_departure_is_recorded)
{
    struct scene *scene = scene_new(1);
    PLAY(scene, {
                    {0, CEASES, .who = 1, .index = 5},
                    {0, TICK, ROLL_REST},
                    {0, IDLE, ROLL_RECORD_DEPARTURE},
                    {300, IDLE, ROLL_RECORD_DEPARTURE},
                });
    assert_false(roll_may_release(&scene->roll, &scene->quorum.seats[0]));
    PLAY(scene, {
                    {310, RECORDED, ROLL_REST, 1},
                });
    assert_true(roll_may_release(&scene->roll, &scene->quorum.seats[0]));
}

TEST(an_outbid_primary_serves_for_as_long_as_its_members_are_enough)
{
    PLAY(scene_new(1), {
                           {0, STREAMS, .who = 2, .index = 0},
                           {0, PROBED, .index = 0},
                           {0, CHECKPOINTS, .who = 2, .index = 0},
                           {0, IDLE, ROLL_AMEND},
                           {10, OUTBID, ROLL_REST},
                           {10, ACKNOWLEDGES, .who = 1, .index = 3},
                           {10, ACKNOWLEDGES, .who = 2, .index = 3},
                           {10, FLUSH_FINISHES, .index = 3},
                           {20, HANGS_UP, .who = 1},
                           {20, IDLE, ROLL_STEP_DOWN},
                       });
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_newcomer_counts_only_once_its_root_matched_and_the_record_lists_it),
        cmocka_unit_test(a_backup_whose_root_differs_is_mended_and_not_admitted),
        cmocka_unit_test(while_a_drop_is_in_doubt_flushes_go_on_but_the_dropped_one_does_not_count),
        cmocka_unit_test(a_replacement_must_have_every_finished_flush),
        cmocka_unit_test(nobody_is_cut_while_it_alone_has_a_write),
        cmocka_unit_test(a_slow_backup_is_cut_only_once_it_has_held_writers_up),
        cmocka_unit_test(a_needed_backup_is_released_only_once_its_departure_is_recorded),
        cmocka_unit_test(an_outbid_primary_serves_for_as_long_as_its_members_are_enough),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
