/* Roots: names by which processes find objects. */
#include "tests/support/objects.h"

START_TEST(a_root_is_set_replaced_and_removed_without_freeing_its_object)
{
    shm_heap *heap = heap_start("16M");
    shm_ref first = require_ref(shm_alloc(heap, 10));
    shm_ref second = require_ref(shm_alloc(heap, 10));
    require_error(shm_root_get(heap, "config"), 0, ENOENT);
    require_contains(shm_last_error(), "config");
    require_ok(shm_root_set(heap, "config", first));
    require_eq(shm_root_get(heap, "config"), first);
    require_ok(shm_root_set(heap, "config", second));
    require_eq(shm_root_get(heap, "config"), second);
    require_eq(stats_of(heap).roots, 1);

    require_ok(shm_root_remove(heap, "config"));
    require_error(shm_root_get(heap, "config"), 0, ENOENT);
    require_error(shm_root_remove(heap, "config"), -1, ENOENT);
    require_eq(stats_of(heap).roots, 0);
    require_eq(live_after_collection(heap), 2);
}
END_TEST

START_TEST(setting_a_root_to_null_removes_it)
{
    shm_heap *heap = heap_start("16M");
    require_ok(shm_root_set(heap, "name", 0));
    require_ok(shm_root_set(heap, "name", require_ref(shm_alloc(heap, 10))));
    require_ok(shm_root_set(heap, "name", 0));
    require_error(shm_root_get(heap, "name"), 0, ENOENT);
    require_eq(stats_of(heap).roots, 0);
}
END_TEST

static const char *repeated(char byte, size_t length)
{
    return memset(text_of("%*s", (int)length, ""), byte, length);
}

START_TEST(names_of_every_length_and_of_any_bytes_are_distinct)
{
    static const char bytes[] = {'a', '\n', '/', (char)0xff};
    shm_heap *heap = heap_start("16M");
    shm_ref refs[COUNT_OF(bytes) * SHM_ROOT_NAME_MAX];
    const char *names[COUNT_OF(refs)];
    for (size_t i = 0; i < COUNT_OF(refs); i++) {
        names[i] = repeated(bytes[i / SHM_ROOT_NAME_MAX], i % SHM_ROOT_NAME_MAX + 1);
        refs[i] = require_ref(shm_alloc(heap, 8));
        require_ok(shm_root_cas(heap, names[i], 0, refs[i]));
    }
    for (size_t i = 0; i < COUNT_OF(refs); i++)
        require_eq(shm_root_get(heap, names[i]), refs[i]);
    require_heap_sound();
}
END_TEST

static void require_name_refused(shm_heap *heap, const char *name, int code)
{
    shm_ref ref = require_ref(shm_alloc(heap, 8));
    require_error(shm_root_set(heap, name, ref), -1, code);
    require_error(shm_root_set_expiring(heap, name, ref, 1000), -1, code);
    require_error(shm_root_get(heap, name), 0, code);
    require_error(shm_root_wait(heap, name, -1), 0, code);
    require_error(shm_root_hold(heap, name, -1), 0, code);
    require_error(shm_root_cas(heap, name, 0, ref), -1, code);
    require_error(shm_root_remove(heap, name), -1, code);
}

START_TEST(an_empty_or_overlong_name_is_refused)
{
    shm_heap *heap = heap_start("16M");
    require_name_refused(heap, NULL, EINVAL);
    require_name_refused(heap, "", EINVAL);
    require_name_refused(heap, repeated('x', SHM_ROOT_NAME_MAX + 1), ENAMETOOLONG);
    require_name_refused(heap, repeated('x', MIB), ENAMETOOLONG);
    require_eq(stats_of(heap).roots, 0);
}
END_TEST

START_TEST(an_error_that_quotes_a_name_is_safe_to_print)
{
    shm_heap *heap = heap_start("16M");
    require_error(shm_root_get(heap, "%s%n\033[2J\n\xff"), 0, ENOENT);
    require(!strpbrk(shm_last_error(), "\033\n\xff"));
}
END_TEST

static const char *numbered(size_t number)
{
    static char name[32];
    (void)snprintf(name, sizeof name, "root-%07zu", number);
    return name;
}

START_TEST(only_memory_bounds_the_number_of_roots_and_removal_gives_it_back)
{
    shm_heap *heap = heap_start("16M");
    shm_ref ref = require_ref(shm_alloc(heap, 8));
    size_t count = 0;
    while (shm_root_set(heap, numbered(count), ref) == 0)
        count++;
    require_eq(errno, ENOMEM);
    require_le(40000, count);
    require_eq(stats_of(heap).roots, count);
    require_eq(stats_of(heap).live_objects, 1);
    require_heap_sound();

    for (size_t i = 0; i < count; i++) {
        require_eq(shm_root_get(heap, numbered(i)), ref);
        require_ok(shm_root_remove(heap, numbered(i)));
    }
    require_eq(stats_of(heap).roots, 0);
    require_le(8, chain_alloc(heap, MIB, SIZE_MAX).length);
    require_heap_sound();
}
END_TEST

START_TEST(names_that_come_and_go_use_no_more_and_more_memory)
{
    shm_heap *heap = heap_start("4M");
    shm_ref ref = require_ref(shm_alloc(heap, 8));
    for (size_t i = 0; i < 200000; i++) {
        require_ok(shm_root_set(heap, numbered(i), ref));
        require_ok(shm_root_remove(heap, numbered(i)));
    }
    require_heap_sound();
}
END_TEST

START_TEST(a_root_stays_readable_while_others_come_and_go)
{
    shm_heap *heap = heap_start("64M");
    shm_heap *reader = heap_attach(NULL, SHM_ATTACH_READONLY);
    shm_ref steady = require_ref(shm_alloc(heap, 8));
    shm_ref passing = require_ref(shm_alloc(heap, 8));
    for (size_t i = 0; i < 64; i++)
        require_ok(shm_root_set(heap, numbered(i), steady));
    pid_t writer;
    IN_CHILD (writer) {
        for (size_t i = 0; i < 6 * 10000; i++)
            require_ok(shm_root_set(heap, numbered(64 + i % 10000), i / 10000 % 2 ? 0 : passing));
    }
    while (process_runs(writer))
        for (size_t i = 0; i < 1024; i++)
            require_eq(shm_root_get(i & 64 ? heap : reader, numbered(i % 64)), steady);
    child_join(writer);
}
END_TEST

START_TEST(cas_treats_null_as_absent_on_both_sides)
{
    shm_heap *heap = heap_start("16M");
    shm_ref first = require_ref(shm_alloc(heap, 8));
    shm_ref second = require_ref(shm_alloc(heap, 8));
    require_ok(shm_root_cas(heap, "name", 0, 0));
    require_error(shm_root_cas(heap, "name", first, second), -1, EAGAIN);
    require_ok(shm_root_cas(heap, "name", 0, first));
    require_error(shm_root_cas(heap, "name", 0, second), -1, EAGAIN);
    require_error(shm_root_cas(heap, "name", second, 0), -1, EAGAIN);
    require_ok(shm_root_cas(heap, "name", first, second));
    require_ok(shm_root_cas(heap, "name", second, 0));
    require_error(shm_root_get(heap, "name"), 0, ENOENT);
}
END_TEST

enum { RACERS = 4, PUSHES = 5000 };

static void push_onto_root(shm_heap *heap, const char *name)
{
    shm_ref node = require_ref(shm_alloc(heap, 8));
    for (;;) {
        shm_ref head = *words_of(heap, node) = shm_root_get(heap, name);
        if (shm_root_cas(heap, name, head, node) == 0)
            return;
        require_eq(errno, EAGAIN);
    }
}

START_TEST(racing_cas_loses_no_update)
{
    shm_heap *heap = heap_start("64M");
    pid_t racers[RACERS];
    for (int i = 0; i < RACERS; i++) {
        IN_CHILD (racers[i]) {
            for (size_t push = 0; push < PUSHES; push++)
                push_onto_root(heap, numbered(push / 10));
        }
    }
    for (int i = 0; i < RACERS; i++)
        child_join(racers[i]);
    require_eq(stats_of(heap).live_objects, RACERS * PUSHES);
    require_eq(stats_of(heap).roots, PUSHES / 10);
    for (size_t i = 0; i < PUSHES / 10; i++) {
        chain_free(heap, shm_root_get(heap, numbered(i)));
        require_ok(shm_root_remove(heap, numbered(i)));
    }
    require_heap_empty(heap);
}
END_TEST

START_TEST(every_waiter_wakes_for_its_own_root_and_sees_the_contents)
{
    shm_heap *heap = heap_start("16M");
    pid_t waiters[4];
    for (unsigned i = 0; i < COUNT_OF(waiters); i++) {
        shm_heap *handle = i % 2 ? heap_attach(NULL, SHM_ATTACH_READONLY) : heap;
        IN_CHILD (waiters[i]) {
            shm_ref ref = require_ref(shm_root_wait(handle, "ready", i / 2 ? -1 : PATIENCE_MS));
            require(has_stamp(handle, ref, 1000, 1));
        }
        wait_until_asleep(waiters[i]);
    }
    require_ok(shm_root_set(heap, "something else", stamped_alloc(heap, 1000, 2)));
    require_ok(shm_root_set(heap, "ready", stamped_alloc(heap, 1000, 1)));
    for (unsigned i = 0; i < COUNT_OF(waiters); i++)
        child_join(waiters[i]);
}
END_TEST

static void ignore_signal(int number)
{
    (void)number;
}

START_TEST(a_wait_lasts_its_whole_timeout_in_spite_of_signals)
{
    shm_heap *heap = heap_start("16M");
    require_error(shm_root_wait(heap, "never", 0), 0, ETIMEDOUT);
    require_ok(sigaction(SIGUSR1, &(struct sigaction){.sa_handler = ignore_signal}, NULL));
    pid_t waiter;
    IN_CHILD (waiter) {
        int64_t started = now_ms();
        require_error(shm_root_wait(heap, "never", 100), 0, ETIMEDOUT);
        require_le(100, now_ms() - started);
    }
    WAIT_UNTIL(kill(waiter, SIGUSR1) == 0 && !process_runs(waiter));
    child_join(waiter);
}
END_TEST

START_TEST(an_expiring_root_vanishes_and_lets_its_object_go)
{
    shm_heap *heap = heap_start("16M");
    shm_ref object = require_ref(shm_new(heap, 100, 0));
    int64_t started = now_ms();
    require_ok(shm_root_set_expiring(heap, "brief", object, 100));
    require_ok(shm_release(heap, object));
    WAIT_UNTIL(shm_root_get(heap, "brief") == 0);
    require_le(100, now_ms() - started + 1);
    require_error(shm_root_hold(heap, "brief", 0), 0, ETIMEDOUT);
    require_error(shm_root_remove(heap, "brief"), -1, ENOENT);
    require_eq(live_after_collection(heap), 0);
    require_eq(stats_of(heap).roots, 0);
}
END_TEST

START_TEST(a_collection_frees_what_only_a_root_that_has_just_expired_kept)
{
    shm_heap *heap = heap_start("16M");
    for (int round = 0; round < 10; round++) {
        shm_ref object = require_ref(shm_new(heap, 100, 0));
        require_ok(shm_root_set_expiring(heap, "brief", object, 0));
        require_ok(shm_release(heap, object));
        require_eq(live_after_collection(heap), 0);
    }
}
END_TEST

START_TEST(setting_a_root_again_replaces_its_expiry)
{
    shm_heap *heap = heap_start("16M");
    shm_ref ref = require_ref(shm_alloc(heap, 8));
    require_ok(shm_root_set_expiring(heap, "made lasting", ref, 20));
    require_ok(shm_root_set(heap, "made lasting", ref));
    require_ok(shm_root_set_expiring(heap, "extended", ref, 20));
    require_ok(shm_root_set_expiring(heap, "extended", ref, UINT64_MAX));
    require_ok(shm_root_set(heap, "made brief", ref));
    require_ok(shm_root_set_expiring(heap, "made brief", ref, 40));
    WAIT_UNTIL(shm_root_get(heap, "made brief") == 0);
    require_eq(shm_root_get(heap, "made lasting"), ref);
    require_eq(shm_root_get(heap, "extended"), ref);
    require_ok(shm_root_cas(heap, "made brief", 0, ref));
    require_eq(shm_root_get(heap, "made brief"), ref);
}
END_TEST

struct listing {
    shm_heap *heap;
    size_t visited;
    size_t stop_at;
};

enum { STOPPED = 7 };

static int remove_in_order(const char *name, shm_ref ref, void *context)
{
    struct listing *listing = context;
    if (listing->visited == listing->stop_at)
        return STOPPED;
    require(strcmp(name, numbered(listing->visited)) == 0);
    require(has_stamp(listing->heap, ref, 8, listing->visited++));
    require_ok(shm_root_remove(listing->heap, name));
    return 0;
}

START_TEST(roots_are_listed_in_order_to_a_visitor_that_may_change_them_or_stop)
{
    enum { ROOTS = 1000, COPRIME = 377 };
    shm_heap *heap = heap_start("16M");
    for (size_t i = 0; i < ROOTS; i++) {
        size_t number = i * COPRIME % ROOTS;
        require_ok(shm_root_set(heap, numbered(number), stamped_alloc(heap, 8, number)));
    }
    struct listing listing = {heap, 0, 10};
    require_eq(shm_root_list(heap_attach(NULL, SHM_ATTACH_READONLY), remove_in_order, &listing),
               STOPPED);
    listing.stop_at = SIZE_MAX;
    require_ok(shm_root_list(heap, remove_in_order, &listing));
    require_ok(shm_root_list(heap, remove_in_order, &listing));
    require_eq(listing.visited, ROOTS);
}
END_TEST

static int count_to_the_stop(const char *name, shm_ref ref, void *context)
{
    struct listing *listing = context;
    require_eq(shm_root_get(listing->heap, name), ref);
    require_ok(shm_root_remove(listing->heap, name));
    return ++listing->visited == listing->stop_at ? STOPPED : 0;
}

START_TEST(a_scan_goes_once_round_from_any_cursor_and_can_be_resumed)
{
    enum { ROOTS = 300 };
    shm_heap *heap = heap_start("16M");
    for (size_t i = 0; i < ROOTS; i++)
        require_ok(shm_root_set(heap, numbered(i), stamped_alloc(heap, 8, i)));
    uint64_t cursor = UINT64_MAX - 100;
    struct listing listing = {heap, 0, 10};
    require_eq(shm_root_scan(heap, &cursor, count_to_the_stop, &listing), STOPPED);
    require(cursor != UINT64_MAX - 100);
    require_eq(stats_of(heap).roots, ROOTS - 10);
    require_ok(shm_root_scan(heap, &cursor, count_to_the_stop, &listing));
    require_eq(listing.visited, ROOTS);
    require_error(shm_root_scan(heap, NULL, count_to_the_stop, &listing), -1, EINVAL);
}
END_TEST

START_TEST(an_owned_root_vanishes_when_its_owner_detaches_or_is_killed)
{
    shm_heap *heap = heap_start("16M");
    shm_heap *other = heap_attach(NULL, 0);
    struct pipe_box ids = mailbox_new();
    pid_t child;
    IN_CHILD (child) {
        mailbox_send(ids, shm_handle_id(heap));
        sleep_until_killed();
    }
    uint64_t owners[] = {mailbox_receive(ids), shm_handle_id(other), shm_handle_id(heap)};
    for (size_t i = 0; i < COUNT_OF(owners); i++) {
        shm_ref object = require_ref(shm_new(heap, 100, 0));
        require_ok(shm_root_set_owned(heap, numbered(i), object, owners[i]));
        require_ok(shm_release(heap, object));
    }
    require_eq(live_after_collection(heap), 3);

    require_ok(shm_detach(other));
    require_error(shm_root_get(heap, numbered(1)), 0, ENOENT);
    require_eq(live_after_collection(heap), 2);
    child_kill(child);
    WAIT_UNTIL(live_after_collection(heap) == 1);
    shm_ref kept = require_ref(shm_root_get(heap, numbered(2)));
    require_error(shm_root_set_owned(heap, "late", kept, owners[0]), -1, ESRCH);
    require_error(shm_root_set_owned(heap, "late", kept, 0), -1, EINVAL);
    require_error(shm_root_set_owned(heap, "late", kept, UINT64_MAX), -1, EINVAL);
    require_heap_sound();
}
END_TEST

START_TEST(a_count_leaves_out_expired_roots_and_the_temporary_ones_that_it_is_told_to)
{
    enum { ROOTS = 2000 }; /* enough to have the table rebuilt */
    shm_heap *heap = heap_start("16M");
    shm_ref ref = require_ref(shm_alloc(heap, 8));
    require_eq(shm_root_count(heap, NULL), 0);
    require_ok(shm_root_set_expiring(heap, "expired", ref, 0));
    require_ok(shm_root_set_expiring(heap, "expiring", ref, UINT64_MAX));
    require_ok(shm_root_set(heap, "x lasting", ref));
    require_ok(shm_root_set(heap, "x owned", ref));
    require_ok(shm_root_set_owned(heap, "x owned", ref, shm_handle_id(heap)));
    for (size_t i = 0; i < ROOTS; i++)
        require_ok(shm_root_set(heap, numbered(i), ref));
    for (size_t i = 0; i < ROOTS; i += 2)
        require_ok(shm_root_remove(heap, numbered(i)));
    require_eq(shm_root_count(heap, NULL), ROOTS / 2 + 3);
    require_eq(shm_root_count(heap, "x "), ROOTS / 2 + 2);
    require_heap_sound();
}
END_TEST

int main(void)
{
    return RUN_TESTS(
        "roots", a_root_is_set_replaced_and_removed_without_freeing_its_object,
        setting_a_root_to_null_removes_it, names_of_every_length_and_of_any_bytes_are_distinct,
        an_empty_or_overlong_name_is_refused, an_error_that_quotes_a_name_is_safe_to_print,
        only_memory_bounds_the_number_of_roots_and_removal_gives_it_back,
        names_that_come_and_go_use_no_more_and_more_memory,
        a_root_stays_readable_while_others_come_and_go, cas_treats_null_as_absent_on_both_sides,
        racing_cas_loses_no_update, every_waiter_wakes_for_its_own_root_and_sees_the_contents,
        a_wait_lasts_its_whole_timeout_in_spite_of_signals,
        a_collection_frees_what_only_a_root_that_has_just_expired_kept,
        an_expiring_root_vanishes_and_lets_its_object_go, setting_a_root_again_replaces_its_expiry,
        a_count_leaves_out_expired_roots_and_the_temporary_ones_that_it_is_told_to,
        a_scan_goes_once_round_from_any_cursor_and_can_be_resumed,
        an_owned_root_vanishes_when_its_owner_detaches_or_is_killed,
        roots_are_listed_in_order_to_a_visitor_that_may_change_them_or_stop);
}
