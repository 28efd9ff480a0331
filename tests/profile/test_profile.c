/* What the profiler records. It reads this program's own symbols, so its functions name sites. */
#include <math.h>
#include <pthread.h>

#include "client/diagnose/exponential.h"
#include "client/handle/handle.h"
#include "heap/span/object.h"
#include "heap/table/site.h"
#include "heap/table/special.h"
#include "tests/profile/reading.h"

/* The check after each call also keeps it from being a tail call, which would leave no frame. */
#define SITE static __attribute__((noinline))

SITE shm_ref make_manual(shm_heap *heap, size_t size)
{
    return require_ref(shm_alloc(heap, size));
}

SITE shm_ref make_zeroed(shm_heap *heap, size_t size)
{
    return require_ref(shm_calloc(heap, 1, size));
}

SITE shm_ref make_aligned(shm_heap *heap, size_t size)
{
    return require_ref(shm_alloc_aligned(heap, size, 64));
}

SITE shm_ref make_collected(shm_heap *heap, size_t size)
{
    return require_ref(shm_new(heap, size, 0));
}

SITE shm_ref resize(shm_heap *heap, shm_ref ref, size_t size)
{
    return require_ref(shm_realloc(heap, ref, size));
}

SITE void fill_region(shm_region *region, size_t size, int count)
{
    for (int i = 0; i < count; i++)
        require_ref(shm_region_alloc(region, size));
}

SITE void serve_requests(shm_heap *heap)
{
    for (int i = 0; i < 1000; i++) {
        shm_ref request = require_ref(shm_alloc(heap, 300));
        if (i % 10 != 0)
            require_ok(shm_free(heap, request));
    }
}

SITE void remember_sessions(shm_heap *heap)
{
    while (shm_alloc(heap, 200)) {
        shm_ref request = shm_alloc(heap, 1000); /* it may meet the limit first */
        require(request ? shm_free(heap, request) == 0 : errno == ENOMEM);
    }
    require_eq(errno, ENOMEM);
}

static shm_heap *start_with(const char *limit, const char *interval)
{
    require_ok(setenv("SHM_PROFILE_INTERVAL", interval, 1));
    return heap_start(limit);
}

static struct usage own_usage(const char *function)
{
    return usage_of(read_profile(), getpid(), function);
}

static unsigned count_records(shm_heap *handle, enum record_kind kind)
{
    unsigned count = 0;
    for (uint32_t page = 0; (page = record_next_page(&handle->heap, kind, page + 1));)
        for (uint32_t unit = 0; unit < RECORDS_PER_PAGE; unit++)
            count += record_size(&handle->heap, page * RECORDS_PER_PAGE + unit, kind) > 0;
    return count;
}

static void require_near(struct usage usage, int64_t bytes)
{
    /* Five standard errors, and so few samples that those would be no test do not pass. */
    require_le(100, usage.samples);
    require_le(llabs(usage.bytes - bytes), 5 * (double)bytes / sqrt((double)usage.samples));
}

static void require_heads_profile(pid_t pid, const char *state, const char *function)
{
    const char *first = strstr(run_ok("shmstat --profile"), " pid ");
    require(first);
    require(strstr(first, text_of(" pid %d (%s) test_profile\n", pid, state)) == first);
    const char *second = strchr(first, '\n') + 1;
    require_contains(text_of("%.*s", (int)strcspn(second, "\n"), second), function);
}

START_TEST(one_command_names_the_one_of_twenty_workers_that_filled_the_heap)
{
    enum { WORKERS = 20, LEAKER = 13 };
    shm_heap *heap = heap_start("64M");
    struct pipe_box done = mailbox_new(), go = mailbox_new();
    pid_t workers[WORKERS];
    for (int i = 0; i < WORKERS; i++) {
        IN_CHILD (workers[i]) {
            serve_requests(heap);
            make_manual(heap, 512 * KIB);
            mailbox_send(done, 0);
            if (i == LEAKER) {
                mailbox_receive(go);
                remember_sessions(heap);
                mailbox_send(done, 0);
            }
            sleep_until_killed();
        }
        mailbox_receive(done);
    }
    mailbox_send(go, 0);
    mailbox_receive(done);
    require_heads_profile(workers[LEAKER], "alive", "remember_sessions  test_profile.c:");

    child_kill(workers[LEAKER]);
    run_ok("shmctl trim");
    require_heads_profile(workers[LEAKER], "gone", "remember_sessions  test_profile.c:");
    require_heap_sound();
}
END_TEST

START_TEST(the_arithmetic_agrees_with_libm)
{
    for (int power = -150; power < 60; power++) {
        double x = pow(1.2, power);
        require(fabs(exponential_chance_below(x) / -expm1(-x) - 1) < 1e-8);
    }
    enum { DRAWS = 400000, STEPS = 8 };
    uint64_t state = test_seed();
    int above[STEPS] = {0};
    for (int i = 0; i < DRAWS; i++) {
        double variate = exponential_draw(&state);
        for (int step = 0; step < STEPS; step++)
            above[step] += variate >= step * step / 8.0;
    }
    for (int step = 0; step < STEPS; step++) {
        double chance = exp(-step * step / 8.0);
        require(fabs(above[step] - DRAWS * chance) <= 6 * sqrt(DRAWS * chance * (1 - chance)));
    }
}
END_TEST

START_TEST(estimates_are_unbiased_for_sizes_below_and_above_the_interval)
{
    enum { ROUNDS = 1500 };
    shm_heap *heap = start_with("256M", "8K");
    /* A fixed cycle of sizes, with which a fixed interval would fall into step. */
    for (int round = 0; round < ROUNDS; round++) {
        make_zeroed(heap, 16 * KIB);
        make_aligned(heap, 4 * KIB);
        for (int i = 0; i < 64; i++)
            make_manual(heap, 33); /* which takes 48 */
        for (int i = 0; i < 8; i++)
            make_collected(heap, 256);
    }
    json_object *profile = read_profile();
    require_near(usage_of(profile, getpid(), "make_zeroed"), (int64_t)(16 * KIB * ROUNDS));
    require_near(usage_of(profile, getpid(), "make_aligned"), (int64_t)(4 * KIB * ROUNDS));
    require_near(usage_of(profile, getpid(), "make_collected"), ROUNDS * 8 * 256);
    struct usage manual = usage_of(profile, getpid(), "make_manual");
    require_near(manual, ROUNDS * 64 * 48);
    require_le(llabs(manual.objects - manual.bytes / 48), 1);
    require_heap_sound();
}
END_TEST

START_TEST(a_leak_that_follows_a_storm_of_frees_is_still_sampled_closely)
{
    shm_heap *heap = heap_start("64M");
    for (int i = 0; i < 2000000; i++)
        require_ok(shm_free(heap, require_ref(shm_alloc(heap, 32 * KIB))));
    for (size_t i = 0; i < 56 * KIB; i++)
        make_manual(heap, KIB);
    require_near(own_usage("make_manual"), 56 * MIB);
}
END_TEST

START_TEST(large_objects_and_regions_are_counted_exactly)
{
    shm_heap *heap = heap_start("64M");
    require_ok(shm_free(heap, make_zeroed(heap, MIB))); /* the next one reuses its span */
    make_manual(heap, MIB);
    make_manual(heap, 40 * KIB);
    make_collected(heap, 2 * MIB);
    fill_region(shm_region_new(heap), 96, 5000);

    json_object *profile = read_profile();
    struct usage manual = usage_of(profile, getpid(), "make_manual");
    require(manual.bytes == MIB + 40 * KIB && manual.objects == 2 && manual.samples == 0);
    require_eq(usage_of(profile, getpid(), "make_zeroed").bytes, 0);
    require_eq(usage_of(profile, getpid(), "make_collected").bytes, 2 * MIB);
    require_eq(usage_of(profile, getpid(), "fill_region").bytes, 96 * 5000);
    require_eq(usage_of(profile, getpid(), "fill_region").objects, 5000);
    require_eq(number_at(profile, "/attributed_bytes"), number_at(profile, "/live_bytes"));
    require_heap_sound();
}
END_TEST

START_TEST(realloc_counts_an_object_once_at_its_present_size)
{
    shm_heap *heap = start_with("64M", "1");
    shm_ref large = make_manual(heap, MIB);
    require_eq(resize(heap, large, 3 * MIB), large);
    require_eq(own_usage("resize").bytes, 3 * MIB);
    require_eq(resize(heap, large, 64 * KIB), large);
    require_eq(own_usage("resize").bytes, 64 * KIB);
    require_ok(shm_free(heap, large));

    shm_ref small = make_manual(heap, 100);
    require_eq(resize(heap, small, 110), small);
    require_eq(own_usage("make_manual").bytes, 112);
    resize(heap, small, 1024);
    require_eq(own_usage("make_manual").bytes, 0);
    require_eq(own_usage("resize").bytes, 1024);
}
END_TEST

START_TEST(a_sample_ends_with_its_object_whoever_frees_it)
{
    shm_heap *heap = start_with("16M", "1");
    shm_ref manual = make_manual(heap, 0), collected = make_collected(heap, 64);
    shm_ref tiny[] = {make_collected(heap, 4), make_collected(heap, 4)};
    require_eq(own_usage("make_collected").bytes, 72);
    require_eq(count_records(heap, RECORD_ENTRY), 4);
    require_heap_sound();

    pid_t child;
    IN_CHILD (child) {
        require_ok(setenv("SHM_PROFILE", "off", 1));
        require_eq(shm_free(heap_attach(NULL, 0), manual), 0);
    }
    child_join(child);
    require_ok(shm_release(heap, collected) | shm_release(heap, tiny[0]) |
               shm_release(heap, tiny[1]));
    require_eq(live_after_collection(heap), 0);
    require_eq(count_records(heap, RECORD_ENTRY), 0);
    require_heap_empty(heap);
}
END_TEST

START_TEST(a_fork_child_has_sites_of_its_own)
{
    shm_heap *heap = start_with("16M", "1");
    pid_t child = 0;
    for (size_t turn = 1; turn <= 2 && child == 0; turn++) {
        make_manual(heap, turn * MIB);
        make_zeroed(heap, turn * KIB);
        if (turn == 1)
            child = fork_child();
    }
    if (child == 0)
        _exit(0);
    child_join(child);
    json_object *profile = read_profile();
    require_eq(usage_of(profile, getpid(), "make_manual").bytes, MIB);
    require_eq(usage_of(profile, child, "make_manual").bytes, 2 * MIB);
    require_eq(usage_of(profile, child, "make_zeroed").bytes, 2 * KIB);
}
END_TEST

static void *make_two(void *heap)
{
    make_manual(heap, 64);
    make_manual(heap, 64 * KIB);
    return NULL;
}

START_TEST(threads_that_come_and_go_share_their_sites)
{
    enum { WAVES = 20, THREADS = 4 };
    shm_heap *heap = start_with("64M", "1");
    make_two(heap); /* threads that meet a new site at the same moment may each record it */
    for (int wave = 0; wave < WAVES; wave++) {
        pthread_t threads[THREADS];
        for (int i = 0; i < THREADS; i++)
            require_ok(pthread_create(&threads[i], NULL, make_two, heap));
        for (int i = 0; i < THREADS; i++)
            require_ok(pthread_join(threads[i], NULL));
    }
    require_eq(count_records(heap, RECORD_SITE), 1);
    require_eq(own_usage("make_manual").objects, 2 + 2 * WAVES * THREADS);
}
END_TEST

START_TEST(the_sites_of_a_dead_client_last_as_long_as_its_objects)
{
    shm_heap *heap = start_with("16M", "1");
    uint64_t baseline = heap_bytes_in_use(&heap->heap);
    struct pipe_box box = mailbox_new();
    pid_t child;
    IN_CHILD (child) {
        require_ok(shm_free(heap, make_aligned(heap, MIB)));
        fill_region(shm_region_new(heap), 16, 1);
        mailbox_send(box, make_manual(heap, 64));
        mailbox_send(box, make_zeroed(heap, 2 * MIB));
        sleep_until_killed();
    }
    shm_ref small = mailbox_receive(box), large = mailbox_receive(box);
    run_ok("shmctl trim");
    require_eq(count_records(heap, RECORD_SITE), 4);
    child_kill(child);
    WAIT_UNTIL(count_records(heap, RECORD_SITE) == 2);
    require_eq(usage_of(read_profile(), child, "make_manual").bytes, 64);

    require_ok(shm_free(heap, small) | shm_free(heap, large) | shm_flush(heap));
    run_ok("shmctl trim");
    require_eq(count_records(heap, RECORD_SITE), 0);
    require_eq(heap_bytes_in_use(&heap->heap), baseline + PAGE_BYTES); /* the table of samples */
    require_heap_empty(heap);
}
END_TEST

START_TEST(a_sample_is_dropped_while_the_shard_of_its_record_is_busy)
{
    shm_heap *handle = start_with("16M", "1");
    shm_ref ref = make_manual(handle, 64);
    struct pipe_box box = mailbox_new();
    uint32_t shard =
        handle->heap.record_pages[record_next_page(&handle->heap, RECORD_ENTRY, 0)].shard;
    pid_t child;
    IN_CHILD (child) {
        struct shard_tx tx;
        require_ok(shm_free(handle, make_zeroed(handle, 64)));
        WAIT_UNTIL(shard_tx_begin_in(&handle->heap, shard, &tx));
        mailbox_send(box, 0);
        sleep_until_killed();
    }
    mailbox_receive(box);
    require_ok(shm_free(handle, ref));
    require_eq(number_at(read_profile(), "/attributed_bytes"), 0);
    require_le(1, count_records(handle, RECORD_ENTRY));
    require_heap_sound();

    child_kill(child);
    run_ok("shmctl trim");
    require_eq(count_records(handle, RECORD_ENTRY), 0);
}
END_TEST

START_TEST(a_sample_with_no_room_neither_fails_its_allocation_nor_changes_errno)
{
    shm_heap *heap = start_with("4M", "1");
    make_manual(heap, 64);
    require_ok(setenv("SHM_PROFILE", "off", 1));
    fill_to_the_limit(heap_attach(NULL, 0));

    /* The span has room for more objects than the one page of entries has for samples. */
    for (int i = 0; i < 200; i++) {
        errno = EDOM;
        make_zeroed(heap, 64);
        require_eq(errno, EDOM);
    }
    require_le(own_usage("make_zeroed").objects, RECORDS_PER_PAGE);
    require_heap_sound();
}
END_TEST

SITE void descend(shm_heap *heap, unsigned path, int depth);

SITE void go_left(shm_heap *heap, unsigned path, int depth)
{
    descend(heap, path, depth);
    require(depth >= 0);
}

/* Each path is another stack. */
SITE void descend(shm_heap *heap, unsigned path, int depth)
{
    if (depth == 0)
        make_manual(heap, 8);
    else if (path % 2)
        go_left(heap, path / 2, depth - 1);
    else
        descend(heap, path / 2, depth - 1);
    require(depth >= 0);
}

START_TEST(endless_distinct_stacks_take_bounded_memory_and_still_name_the_process)
{
    enum { DEPTH = 11, PATHS = 1 << DEPTH };
    require_ok(setenv("SHM_PROFILE", "stacks", 1));
    shm_heap *heap = start_with("8M", "1");
    descend(heap, 0, 2 * SITE_MAX_FRAMES);
    for (unsigned path = 0; path < PATHS; path++)
        descend(heap, path, DEPTH);
    require_le(count_records(heap, RECORD_SITE), PATHS / 4);
    require_eq(number_at(read_profile(), "/processes/0/objects"), PATHS + 1);
    require_contains(run_ok("shmstat --profile"), "(its other sites)");
    require_heap_sound();
}
END_TEST

static __attribute__((noreturn)) void churn_until_killed(shm_heap *heap, uint64_t stream)
{
    for (;;)
        churn(heap, stream, 100);
}

START_TEST(kills_among_samples_leave_the_heap_sound_and_the_profile_readable)
{
    shm_heap *heap = start_with("256M", "1");
    struct random random = random_stream(0);
    struct pipe_box started = mailbox_new();
    for (uint64_t round = 0; round < 100; round++) {
        pid_t child;
        IN_CHILD (child) {
            mailbox_send(started, 0);
            churn_until_killed(heap, round);
        }
        mailbox_receive(started);
        if (round % 20 == 0)
            require_le(0, number_at(read_profile(), "/attributed_bytes"));
        usleep((useconds_t)random_below(&random, 500));
        child_kill(child);
    }
    run_ok("shmctl trim");
    require_heap_sound();
    /* Each victim may have been between making an object and sampling it. */
    json_object *profile = read_profile();
    int64_t unsampled = number_at(profile, "/live_bytes") - number_at(profile, "/attributed_bytes");
    require(unsampled >= 0 && unsampled <= 100 * MAX_SMALL_SIZE);
}
END_TEST

START_TEST(damage_to_a_site_a_sample_or_a_label_is_found_and_does_not_hurt_the_reader)
{
    shm_heap *handle = start_with("16M", "1");
    struct heap *heap = &handle->heap;
    struct object small, large;
    shm_ref ref = make_manual(handle, 64);
    require(object_find(heap, ref, &small) && object_find(heap, make_zeroed(handle, MIB), &large));
    uint64_t cell = table_get(heap, table_key_of(TABLE_SAMPLES, &ref)).version;
    struct table_entry *sample = record_at(heap, table_cell_record(cell), sizeof *sample);
    struct site *site = record_at(heap, (uint32_t)sample->detail, sizeof *site);
    require(site && small.slot);
    const struct {
        void *byte;
        uint8_t flipped;
        const char *finding;
    } plants[] = {
        {&site->bytes, 0x40, "it is a site, and has been overwritten"},
        {&site->frame_count, 0xff, "it is a site, and has been overwritten"},
        {site->frames + 2, 0x01, "it is a site, and has been overwritten"},
        {&sample->detail, 0x01, "a record that is not a site"},
        {&sample->value, 0x40, "an impossible number of bytes"},
        {(void *)small.slot, SLOT_SAMPLED, "that is not sampled"},
        {(void *)&large.view.span->site, 0x01, "which is not its site"},
    };
    for (size_t i = 0; i < COUNT_OF(plants); i++) {
        *(uint8_t *)plants[i].byte ^= plants[i].flipped;
        struct outcome check = run("shmstat --check 2>&1");
        require_eq(check.status, 1);
        require_contains(check.out, plants[i].finding);
        run_ok("shmstat --profile");
        *(uint8_t *)plants[i].byte ^= plants[i].flipped;
    }
    require_heap_sound();
}
END_TEST

START_TEST(it_can_be_turned_off)
{
    require_ok(setenv("SHM_PROFILE", "off", 1));
    shm_heap *heap = start_with("16M", "1");
    make_two(heap);
    require_eq(count_records(heap, RECORD_SITE) + count_records(heap, RECORD_ENTRY), 0);
    require_contains(run_ok("shmstat --profile"), "none of it sampled");
}
END_TEST

START_TEST(a_mistyped_setting_is_refused_by_name)
{
    static const char *const settings[][2] = {
        {"SHM_PROFILE", "yes"},         {"SHM_PROFILE_INTERVAL", "0"},
        {"SHM_PROFILE_INTERVAL", "-1"}, {"SHM_PROFILE_INTERVAL", "2T"},
        {"SHM_DEBUG", "true"},
    };
    shmd_start(NULL, "");
    for (size_t i = 0; i < COUNT_OF(settings); i++) {
        require_ok(setenv(settings[i][0], settings[i][1], 1));
        require_error(shm_attach(NULL, 0), NULL, EINVAL);
        require_contains(shm_last_error(),
                         text_of("%s is \"%s\"; set it", settings[i][0], settings[i][1]));
        require_ok(setenv(settings[i][0], "", 1));
    }
    heap_attach(NULL, 0);
}
END_TEST

int main(void)
{
    return RUN_TESTS("profile", one_command_names_the_one_of_twenty_workers_that_filled_the_heap,
                     the_arithmetic_agrees_with_libm,
                     estimates_are_unbiased_for_sizes_below_and_above_the_interval,
                     a_leak_that_follows_a_storm_of_frees_is_still_sampled_closely,
                     large_objects_and_regions_are_counted_exactly,
                     realloc_counts_an_object_once_at_its_present_size,
                     a_sample_ends_with_its_object_whoever_frees_it,
                     a_fork_child_has_sites_of_its_own, threads_that_come_and_go_share_their_sites,
                     the_sites_of_a_dead_client_last_as_long_as_its_objects,
                     a_sample_is_dropped_while_the_shard_of_its_record_is_busy,
                     a_sample_with_no_room_neither_fails_its_allocation_nor_changes_errno,
                     endless_distinct_stacks_take_bounded_memory_and_still_name_the_process,
                     kills_among_samples_leave_the_heap_sound_and_the_profile_readable,
                     damage_to_a_site_a_sample_or_a_label_is_found_and_does_not_hurt_the_reader,
                     it_can_be_turned_off, a_mistyped_setting_is_refused_by_name);
}
