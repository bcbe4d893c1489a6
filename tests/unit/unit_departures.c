/* What departures, amendments and fallbacks do to the record, and to the choice of a state. */
#include "cast.h"

static enum change_outcome depart(struct record *record, uint8_t who, uint64_t index, bool unheard)
{
    return change_apply(
        &(struct change){CHANGE_DEPART, node(who), 1, .state = settled(index), .unheard = unheard},
        record);
}

static enum change_outcome amend_to(struct record *record, uint8_t backup)
{
    struct configuration next = {1, node(100), 1, {{node(backup)}}};
    return change_apply(&(struct change){CHANGE_AMEND, node(100), 1, .configuration = &next},
                        record);
}

static int choose_disk(const struct record *record, uint64_t ballot, uint64_t index)
{
    return election_choose(record, &(struct vote){node(9), {LINEAGE, {ballot, index}}}, 1, true);
}

TEST(a_departure_stands_for_a_promise_and_admits_any_disk_that_reaches_it)
{
    struct record record = active_record(1, 1);
    assert_int_equal(choose_disk(&record, 1, 5), NO_SOURCE);
    assert_int_equal(depart(&record, 1, 5, false), CHANGE_TO_SWAP);
    assert_int_equal(depart(&record, 1, 5, false), CHANGE_ALREADY_MADE);
    assert_true(!record.sealed && record.ballot == 1);
    assert_int_equal(choose_disk(&record, 1, 5), 0);
    assert_int_equal(choose_disk(&record, 1, 4), NO_SOURCE);
}

TEST(only_the_last_of_n_minus_f_departures_seals_and_on_the_furthest_root)
{
    struct record record = active_record(1, 2);
    depart(&record, 1, 7, true);
    assert_false(record.sealed);
    assert_int_equal(choose_disk(&record, 1, 7), NO_SOURCE);
    depart(&record, 2, 5, true);
    assert_true(record.sealed && record.yielding && record.ballot == 1);
    assert_memory_equal(record.sealed_root, settled(7).root, HASH_BYTES);
    assert_int_equal(choose_disk(&record, 1, 6), NO_SOURCE);
}

TEST(a_live_primary_lifts_a_yielding_seal_unless_another_has_registered)
{
    struct record record = active_record(1, 1);
    depart(&record, 1, 5, true);
    struct record outbid = record;
    assert_int_equal(amend_to(&record, 2), CHANGE_TO_SWAP);
    assert_int_equal(amend_to(&record, 2), CHANGE_ALREADY_MADE);
    assert_false(record.sealed);
    assert_int_equal(choose_disk(&record, 1, 5), NO_SOURCE);
    change_apply(&(struct change){CHANGE_REGISTER, node(101)}, &outbid);
    assert_int_equal(amend_to(&outbid, 2), CHANGE_REFUSED);
}

TEST(a_primary_cannot_seal_once_its_successor_has_activated)
{
    struct record record = active_record(1, 1);
    struct configuration next = {2, node(101), 1, {{node(1)}}};
    change_apply(&(struct change){CHANGE_REGISTER, node(101)}, &record);
    change_apply(&(struct change){CHANGE_ACTIVATE, node(101), 2, {2, 8}, .configuration = &next},
                 &record);
    assert_int_equal(change_apply(&(struct change){CHANGE_SEAL, node(100), 1, {1, 5}}, &record),
                     CHANGE_REFUSED);
}

TEST(a_flush_that_is_anchored_after_a_yielding_seal_raises_its_fallback)
{
    struct record record = active_record(1, 1);
    record.durability = DURABILITY_ANCHORED;
    depart(&record, 1, 5, true);
    assert_int_equal(choose_disk(&record, 1, 3), 0);
    change_apply(&(struct change){CHANGE_ANCHOR, node(100), 1, {1, 4}}, &record);
    assert_int_equal(choose_disk(&record, 1, 3), NO_SOURCE);
}

TEST(a_departure_from_before_a_ballot_began_admits_nothing_from_before_it)
{
    struct record record = active_record(1, 1);
    struct configuration next = {2, node(101), 1, {{node(1)}}};
    change_apply(&(struct change){CHANGE_REGISTER, node(101)}, &record);
    depart(&record, 1, 5, false);
    change_apply(&(struct change){CHANGE_ACTIVATE, node(101), 2, {2, 8}, .configuration = &next},
                 &record);
    assert_int_equal(choose_disk(&record, 1, 5), NO_SOURCE);
    assert_int_equal(choose_disk(&record, 2, 8), 0);
}

TEST(a_newcomer_departs_while_its_primary_could_still_list_it)
{
    struct record record = active_record(1, 1);
    struct record later = record;
    assert_int_equal(depart(&record, 2, 5, false), CHANGE_TO_SWAP);
    change_apply(&(struct change){CHANGE_REGISTER, node(101)}, &later);
    assert_int_equal(depart(&later, 2, 5, false), CHANGE_ALREADY_MADE);
    assert_int_equal(later.departure_count, 0);
}

TEST(a_members_departure_outlasts_any_number_of_others_and_fits_the_record)
{
    struct keyring keys = keys_from(1);
    struct record record = active_record(FAULTS_MAX, BACKUPS_MAX);
    for (uint8_t who = 1; who < 60; who++)
        depart(&record, who, who, false);
    for (size_t i = 0; i < BACKUPS_MAX; i++)
        memset(record.active.backups[i].address, 'a', ADDRESS_BYTES - 1);
    uint8_t pin[HASH_BYTES] = {0};
    uint8_t bytes[RECORD_BYTES_MAX];
    size_t length = record_encode(&record, &keys, pin, 1, bytes);
    assert_int_equal(record_decode(&record, &keys, pin, 1, bytes, length), 0);
    for (uint8_t who = 1; who <= BACKUPS_MAX; who++)
        assert_int_equal(record_departure(&record, &(struct identity){{who}})->position.index, who);
    assert_non_null(record_departure(&record, &(struct identity){{59}}));
}

TEST(the_sealed_root_comes_first_unless_it_is_damaged_and_the_fallback_is_sound)
{
    struct record record = active_record(1, 1);
    struct change seal = {CHANGE_SEAL, node(100), 1, {1, 9}, .fallback = {1, 5}};
    memcpy(seal.root, settled(9).root, HASH_BYTES);
    change_apply(&seal, &record);
    struct vote votes[] = {{node(8), settled(5)}, {node(9), settled(9)}};
    assert_int_equal(election_choose(&record, votes, 2, true), 1);
    votes[1].spoiled = true;
    assert_int_equal(election_choose(&record, votes, 2, true), 0);
    votes[0].state = settled(4);
    assert_int_equal(election_choose(&record, votes, 2, false), NO_SOURCE);
    assert_int_equal(election_choose(&record, votes, 2, true), 1);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_departure_stands_for_a_promise_and_admits_any_disk_that_reaches_it),
        cmocka_unit_test(only_the_last_of_n_minus_f_departures_seals_and_on_the_furthest_root),
        cmocka_unit_test(a_live_primary_lifts_a_yielding_seal_unless_another_has_registered),
        cmocka_unit_test(a_primary_cannot_seal_once_its_successor_has_activated),
        cmocka_unit_test(a_flush_that_is_anchored_after_a_yielding_seal_raises_its_fallback),
        cmocka_unit_test(a_departure_from_before_a_ballot_began_admits_nothing_from_before_it),
        cmocka_unit_test(a_newcomer_departs_while_its_primary_could_still_list_it),
        cmocka_unit_test(a_members_departure_outlasts_any_number_of_others_and_fits_the_record),
        cmocka_unit_test(
            the_sealed_root_comes_first_unless_it_is_damaged_and_the_fallback_is_sound),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
