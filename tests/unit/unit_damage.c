/* Damaged tree pages and bad sectors. */
#include "store_bench.h"

#include <limits.h>
#include <sys/syscall.h>

#include "store/page.h"

#define BAD_SECTORS_MAX 8
#define TERABYTE_BLOCKS (UINT64_C(1) << 28)
#define GROUP_BLOCKS UINT64_C(16384)

/* The engine's reads and writes come here, so that a sector can fail until it is next written. */
static struct {
    uint64_t place;
    unsigned failures_left;
} bad_sectors[BAD_SECTORS_MAX];
static bool disk_is_away;
static uint64_t reads;

static bool covers(size_t size, off_t offset, uint64_t place)
{
    return place * BLOCK_BYTES >= (uint64_t)offset && place * BLOCK_BYTES < (uint64_t)offset + size;
}

ssize_t pread(int fd, void *buf, size_t nbytes, off_t offset)
{
    bool fails = disk_is_away;
    reads++;
    for (size_t i = 0; i < BAD_SECTORS_MAX; i++) {
        if (bad_sectors[i].failures_left > 0 && covers(nbytes, offset, bad_sectors[i].place)) {
            bad_sectors[i].failures_left--;
            fails = true;
        }
    }
    errno = EIO;
    return fails ? -1 : syscall(SYS_pread64, fd, buf, nbytes, offset);
}

ssize_t pwrite(int fd, const void *buf, size_t nbytes, off_t offset)
{
    for (size_t i = 0; i < BAD_SECTORS_MAX; i++)
        if (covers(nbytes, offset, bad_sectors[i].place))
            bad_sectors[i].failures_left = 0;
    return syscall(SYS_pwrite64, fd, buf, nbytes, offset);
}

static void fail_reads(uint64_t place, unsigned times)
{
    size_t i = 0;
    while (bad_sectors[i].failures_left > 0)
        assert_true(++i < BAD_SECTORS_MAX);
    bad_sectors[i].place = place;
    bad_sectors[i].failures_left = times;
}

/* Without io_uring, which would pass by the functions above. */
static void begin(struct bench *bench, uint64_t volume_blocks)
{
    memset(bad_sectors, 0, sizeof bad_sectors);
    disk_is_away = false;
    unlink("disk");
    bench_open(bench, volume_blocks);
    store_close(bench->store);
    disk_close(bench->disk);
    bench->store = NULL;
    assert_int_equal(disk_open(&bench->disk, "disk", DIRECT_OFF), 0);
    crash(bench);
}

enum harm {
    HARM_FLIPPED,
    HARM_ZEROED,
    HARM_UNREADABLE,
    HARMS
};

static void harm_page(struct bench *bench, struct page_id id, enum harm harm)
{
    _Alignas(BLOCK_BYTES) uint8_t data[BLOCK_BYTES];
    for (unsigned slot = 0; slot < PAGE_SLOTS; slot++) {
        uint64_t place = layout_page_block(&bench->layout, id) + slot;
        assert_int_equal(disk_read_at(bench->disk, place, 1, data), 0);
        data[0]++;
        if (harm == HARM_FLIPPED)
            assert_int_equal(disk_write_at(bench->disk, place, 1, data), 0);
        else if (harm == HARM_ZEROED)
            erase(bench, place);
        else
            fail_reads(place, UINT_MAX);
    }
}

static void put_range(struct bench *bench, uint64_t first_block, uint64_t count, uint64_t stride,
                      uint8_t fill)
{
    for (uint64_t i = 0; i < count; i++) {
        put(bench, first_block + i * stride, fill);
        if (i % 128 == 127 || i + 1 == count)
            reach(bench, GOAL_STABLE);
    }
}

static void trim(struct bench *bench, uint64_t first_block, uint64_t count)
{
    log_append(&bench->log, &(struct write){.block = first_block, .count = count}, NULL);
    reach(bench, GOAL_STABLE);
}

static void checkpoint(struct bench *bench)
{
    struct label label = store_label(bench->store);
    assert_int_equal(store_checkpoint(bench->store, &label), 0);
}

/* Leaves stale slots of every kind in the group at `base`. */
static void age(struct bench *bench, uint64_t base)
{
    put_range(bench, base, 1024, 4, 'a');
    checkpoint(bench);
    put_range(bench, base, 20, 128, 'b');
    put_range(bench, base + 3001, 8, 128, 'b');
    checkpoint(bench);
    put_range(bench, base + 4, 7, 256, 'c');
    trim(bench, base + 1000, 700);
    checkpoint(bench);
    put(bench, base, 'd');
    trim(bench, base + 2000, 8);
    checkpoint(bench);
}

static void assert_aged(struct bench *bench, uint64_t base)
{
    assert_int_equal(get(bench, base), 'd');
    assert_int_equal(get(bench, base + 1200), 0);
    assert_int_equal(get(bench, base + 4092), 'a');
    assert_false(store_label(bench->store).damaged);
}

static void mend(struct bench *bench, uint64_t block, int pages)
{
    assert_int_equal(store_mend_pages(bench->store, block, TREE_LEVELS), pages);
    checkpoint(bench);
    crash(bench);
}

TEST(an_upper_page_is_rebuilt_and_written_back_alone_or_with_the_one_below)
{
    struct bench bench;
    begin(&bench, 3 * GROUP_BLOCKS);
    age(&bench, GROUP_BLOCKS);
    age(&bench, 0);
    for (enum harm harm = 0; harm < HARMS; harm++) {
        for (uint32_t level = 1; level < TREE_LEVELS; level++) {
            for (uint32_t lowest = level; lowest > 0 && lowest + 2 > level; lowest--) {
                for (uint32_t harmed = lowest; harmed <= level; harmed++)
                    harm_page(&bench, page_over(0, harmed), harm);
                crash(&bench);
                assert_aged(&bench, 0);
                assert_int_equal(tree_rescues(store_tree(bench.store)), level - lowest + 1);
                mend(&bench, 0, (int)(level - lowest + 1));
                assert_aged(&bench, 0);
                assert_aged(&bench, GROUP_BLOCKS);
                assert_int_equal(tree_rescues(store_tree(bench.store)), 0);
                memset(bad_sectors, 0, sizeof bad_sectors);
            }
        }
    }
    bench_close(&bench);
}

TEST(a_full_page_is_rebuilt_when_every_leaf_has_two_versions)
{
    struct bench bench;
    begin(&bench, GROUP_BLOCKS);
    for (uint8_t round = 1; round <= 3; round++) {
        put_range(&bench, 0, 128 / round, 128 * (uint64_t)round, round);
        checkpoint(&bench);
    }
    trim(&bench, 12800, 1280);
    checkpoint(&bench);
    harm_page(&bench, page_over(0, 1), HARM_ZEROED);
    crash(&bench);
    assert_true(get(&bench, 0) == 3 && get(&bench, 128) == 1 && get(&bench, 12800) == 0);
    bench_close(&bench);
}

TEST(two_levels_of_a_sparse_terabyte_are_rebuilt_with_a_bounded_number_of_reads)
{
    struct bench bench;
    uint64_t far = TERABYTE_BLOCKS - GROUP_BLOCKS;
    begin(&bench, TERABYTE_BLOCKS);
    age(&bench, far);
    for (uint32_t level = 2; level < TREE_LEVELS; level++) {
        harm_page(&bench, page_over(far, level), HARM_ZEROED);
        harm_page(&bench, page_over(far, level - 1), HARM_ZEROED);
        crash(&bench);
        reads = 0;
        assert_aged(&bench, far);
        assert_true(reads < 20000);
        mend(&bench, far, 2);
    }
    bench_close(&bench);
}

struct supplier {
    int answer;
    unsigned calls;
    uint8_t page[BLOCK_BYTES];
};

static int supply(void *context, struct page_id id, const uint8_t hash[HASH_BYTES],
                  uint8_t page[BLOCK_BYTES])
{
    struct supplier *supplier = context;
    (void)id;
    (void)hash;
    supplier->calls++;
    memcpy(page, supplier->page, BLOCK_BYTES);
    return supplier->answer;
}

/* Blocks 1 and 2 hold 'a' under a leaf that only the supplier has, and the store is just opened. */
static void lose_leaf(struct bench *bench, struct supplier *supplier, bool with_journal)
{
    begin(bench, 1000);
    put_range(bench, 1, 2, 1, 'a');
    checkpoint(bench);
    *supplier = (struct supplier){.answer = -EAGAIN};
    assert_int_equal(tree_read_page(store_tree(bench->store), page_over(0, 0), supplier->page), 0);
    if (with_journal) {
        put(bench, 500, 'b');
        put(bench, 2, 'b');
        reach(bench, GOAL_DURABLE);
    }
    harm_page(bench, page_over(0, 0), HARM_ZEROED);
    store_close(bench->store);
    assert_int_equal(store_open(&bench->store, bench->disk, &bench->keys, 0), 0);
    tree_set_supplier(store_tree(bench->store), supply, supplier);
}

static int try_to_apply(struct bench *bench)
{
    return store_advance(bench->store, &bench->log.backlog, bench->log.head, GOAL_STABLE);
}

TEST(a_write_beneath_a_damaged_page_waits_for_the_supplier)
{
    struct bench bench;
    struct supplier supplier;
    lose_leaf(&bench, &supplier, false);
    assert_int_equal(store_recover(bench.store), 0);
    put(&bench, 2, 'b');
    assert_fails(try_to_apply(&bench), -EAGAIN, "is away");
    assert_int_equal(get(&bench, 1), -1);
    supplier.answer = 0;
    supplier.page[40] ^= 1;
    assert_int_equal(try_to_apply(&bench), -EAGAIN);
    supplier.page[40] ^= 1;
    assert_int_equal(try_to_apply(&bench), 0);
    assert_false(store_label(bench.store).damaged);
    checkpoint(&bench);
    crash(&bench);
    assert_true(get(&bench, 1) == 'a' && get(&bench, 2) == 'b');
    bench_close(&bench);
}

TEST(a_replay_waits_for_the_supplier_too)
{
    struct bench bench;
    struct supplier supplier;
    lose_leaf(&bench, &supplier, true);
    assert_int_equal(store_recover(bench.store), -EAGAIN);
    supplier.answer = 0;
    assert_int_equal(store_recover(bench.store), 0);
    assert_int_equal(crash(&bench), 4);
    assert_true(get(&bench, 1) == 'a' && get(&bench, 2) == 'b' && get(&bench, 500) == 'b');
    bench_close(&bench);
}

TEST(readers_remember_a_failure_but_a_writer_asks_again_before_it_gives_up)
{
    struct bench bench;
    struct supplier supplier;
    lose_leaf(&bench, &supplier, false);
    assert_int_equal(store_recover(bench.store), 0);
    supplier.answer = -ENOENT;
    for (int i = 0; i < 100; i++)
        assert_int_equal(get(&bench, 1), -1);
    assert_in_range(supplier.calls, 1, 10);
    assert_false(store_label(bench.store).damaged);
    unsigned calls = supplier.calls;
    put(&bench, 2, 'b');
    assert_int_equal(try_to_apply(&bench), 0);
    assert_int_equal(supplier.calls, calls + 1);
    assert_true(get(&bench, 1) == -1 && get(&bench, 2) == 'b' && store_label(bench.store).damaged);
    bench_close(&bench);
}

TEST(a_remembered_failure_does_not_hide_a_page_that_is_back_on_the_disk)
{
    _Alignas(BLOCK_BYTES) uint8_t page[BLOCK_BYTES];
    struct bench bench;
    struct supplier supplier;
    lose_leaf(&bench, &supplier, false);
    assert_int_equal(get(&bench, 1), -1);
    memcpy(page, supplier.page, BLOCK_BYTES);
    uint64_t place = layout_page_block(&bench.layout, page_over(0, 0));
    assert_int_equal(disk_write_at(bench.disk, place, 1, page), 0);
    assert_int_equal(get(&bench, 1), 'a');
    bench_close(&bench);
}

TEST(a_page_is_found_by_its_hash_even_if_the_tree_has_moved_on)
{
    struct bench bench;
    uint8_t pages[3][BLOCK_BYTES];
    uint8_t found[BLOCK_BYTES];
    uint8_t hash[HASH_BYTES];
    begin(&bench, 1000);
    struct tree *tree = store_tree(bench.store);
    for (uint8_t i = 0; i < 3; i++) {
        checkpoint(&bench);
        put_range(&bench, 1, 1, 1, i);
        assert_int_equal(tree_read_page(tree, page_over(0, 1), pages[i]), 0);
    }
    for (size_t i = 0; i < 3; i++) {
        hash_bytes(pages[i], BLOCK_BYTES, hash);
        assert_true(tree_find_page(tree, page_over(0, 1), hash, found));
        assert_memory_equal(found, pages[i], BLOCK_BYTES);
    }
    assert_false(tree_find_page(tree, page_over(0, 2), hash, found));
    assert_false(tree_find_page(tree, (struct page_id){0, UINT64_MAX}, hash, found));
    assert_false(tree_find_page(tree, (struct page_id){TREE_LEVELS, 0}, hash, found));
    bench_close(&bench);
}

/* Block 1 holds 'a' in a checkpoint, and then 'b' in the journal's first record. */
static void write_twice(struct bench *bench)
{
    begin(bench, 1000);
    put_range(bench, 1, 1, 1, 'a');
    checkpoint(bench);
    put(bench, 1, 'b');
    reach(bench, GOAL_DURABLE);
}

TEST(a_bad_sector_that_holds_nothing_needed_costs_nothing)
{
    struct layout layout = {1000, 64};
    /* The fourth checkpoint is in the first slot, and a page's first version in its second. */
    uint64_t places[] = {0,
                         layout_disk_blocks(&layout) - 1,
                         CHECKPOINT_BLOCK + 1,
                         JOURNAL_BLOCK + 2,
                         layout_page_block(&layout, page_over(1, 0)),
                         layout_page_block(&layout, page_over(1, 4)),
                         layout_data_block(&layout, 1)};
    for (size_t i = 0; i < COUNT_OF(places); i++) {
        struct bench bench;
        write_twice(&bench);
        fail_reads(places[i], UINT_MAX);
        assert_int_equal(crash(&bench), 2);
        assert_int_equal(get(&bench, 1), 'b');
        assert_false(store_label(bench.store).damaged);
        assert_int_equal(tree_rescues(store_tree(bench.store)), 0);
        bench_close(&bench);
    }
}

TEST(a_bad_sector_in_the_journal_ends_it_and_a_passing_error_does_not)
{
    for (uint64_t place = JOURNAL_BLOCK; place < JOURNAL_BLOCK + 2; place++) {
        for (int lasting = 0; lasting <= 1; lasting++) {
            struct bench bench;
            write_twice(&bench);
            fail_reads(place, lasting ? UINT_MAX : 2);
            assert_int_equal(crash(&bench), lasting ? 1 : 2);
            assert_int_equal(get(&bench, 1), lasting ? 'a' : 'b');
            bench_close(&bench);
        }
    }
}

TEST(a_batch_whose_only_copy_cannot_be_read_is_not_claimed)
{
    struct bench bench;
    begin(&bench, 1000);
    put_range(&bench, 0, 20, 1, 'a');
    fail_reads(layout_data_block(&bench.layout, 5), UINT_MAX);
    assert_int_equal(crash(&bench), 0);
    assert_int_equal(get(&bench, 4), 'a');
    bench_close(&bench);
}

TEST(a_disk_that_fails_as_a_whole_loses_no_page)
{
    struct bench bench;
    begin(&bench, 1000);
    put_range(&bench, 1, 1, 1, 'a');
    checkpoint(&bench);
    crash(&bench);
    put(&bench, 2, 'b');
    disk_is_away = true;
    assert_int_equal(try_to_apply(&bench), -EIO);
    disk_is_away = false;
    assert_int_equal(try_to_apply(&bench), 0);
    assert_true(get(&bench, 1) == 'a' && get(&bench, 2) == 'b');
    bench_close(&bench);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        scratch_test(an_upper_page_is_rebuilt_and_written_back_alone_or_with_the_one_below),
        scratch_test(a_full_page_is_rebuilt_when_every_leaf_has_two_versions),
        scratch_test(two_levels_of_a_sparse_terabyte_are_rebuilt_with_a_bounded_number_of_reads),
        scratch_test(a_write_beneath_a_damaged_page_waits_for_the_supplier),
        scratch_test(a_replay_waits_for_the_supplier_too),
        scratch_test(readers_remember_a_failure_but_a_writer_asks_again_before_it_gives_up),
        scratch_test(a_remembered_failure_does_not_hide_a_page_that_is_back_on_the_disk),
        scratch_test(a_page_is_found_by_its_hash_even_if_the_tree_has_moved_on),
        scratch_test(a_bad_sector_that_holds_nothing_needed_costs_nothing),
        scratch_test(a_bad_sector_in_the_journal_ends_it_and_a_passing_error_does_not),
        scratch_test(a_batch_whose_only_copy_cannot_be_read_is_not_claimed),
        scratch_test(a_disk_that_fails_as_a_whole_loses_no_page),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
