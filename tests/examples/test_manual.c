/* The manual's fragments of C, as manual.py extracts them. Each is included where it has the names
 * that it uses, and is run against a real broker. */
#include "tests/support/objects.h"

#include <err.h>
#include <shm/map.h>
#include <shm/sync.h>
#include <stddef.h>
#include <sys/mman.h>
#include <sys/resource.h>

/* The examples are written as users write, for -Wall and -Wextra. */
#pragma GCC diagnostic ignored "-Wconversion"
#pragma GCC diagnostic ignored "-Wsign-conversion"

/* ---- Caches of pages ---- */

static const char *const *requests;
static char renders[100];
static char replies[100];

static const char *next_request(void)
{
    return *requests++;
}

static ssize_t render(const char *url, char *page, size_t room)
{
    strncat(renders, url, sizeof renders - strlen(renders) - 1);
    return snprintf(page, room, "<%s>", url);
}

/* It reads every byte, as a reply would, so a sanitizer sees a size that is too large. */
static void reply(const char *page, size_t size)
{
    char *sent = calloc(size + 1, 1);
    require(sent);
    memcpy(sent, page, size);
    require_le(size, sizeof replies - strlen(replies) - 1);
    strncat(replies, sent, size);
    free(sent);
}

static void serve_as_the_readme_does(shm_heap *heap)
{
#include "README.md/libshm-2.inc"
}

static void serve_as_the_man_page_does(shm_heap *heap)
{
    for (const char *url; (url = next_request());) {
#include "shm_map_new.3/examples.inc"
        reply(page, size);
    }
}

static void (*const servers[])(shm_heap *) = {serve_as_the_readme_does, serve_as_the_man_page_does};

static void run_worker(void (*serve)(shm_heap *), const char *const *urls, const char *rendered,
                       const char *replied)
{
    pid_t worker;
    IN_CHILD (worker) {
        requests = urls;
        serve(heap_attach(NULL, 0));
        ck_assert_str_eq(renders, rendered);
        ck_assert_str_eq(replies, replied);
    }
    child_join(worker);
}

START_TEST(one_worker_finds_the_pages_that_another_rendered)
{
    shm_heap *heap = heap_start("128M");
    for (size_t i = 0; i < COUNT_OF(servers); i++) {
        run_worker(servers[i], (const char *[]){"a", "b", "a", NULL}, "ab", "<a><b><a>");
        run_worker(servers[i], (const char *[]){"b", "c", NULL}, "c", "<b><c>");
        struct shm_map_stats stats;
        require_ok(shm_map_stats(heap, shm_root_get(heap, "pages"), &stats, sizeof stats));
        require(stats.entries == 3 && stats.hits == 2 && stats.misses == 3);
        require_ok(shm_root_remove(heap, "pages"));
    }
    require_heap_sound();
}
END_TEST

START_TEST(a_cached_page_that_is_longer_than_the_buffer_is_rendered_again)
{
    static const char long_page[10000];
    shm_heap *heap = heap_start("128M");
    shm_ref cache = require_ref(shm_map_open(heap, "pages", 64 * MIB));
    for (size_t i = 0; i < COUNT_OF(servers); i++) {
        require_ok(shm_map_set(heap, cache, "a", 1, long_page, sizeof long_page, 0));
        run_worker(servers[i], (const char *[]){"a", NULL}, "a", "<a>");
    }
}
END_TEST

/* ---- Rate limits, and values of maps ---- */

static int refusals;
#define refuse(...) refusals++

static void limit_by_the_second(shm_heap *heap, uint32_t address)
{
#include "lifetimes.md/maps-and-caches.inc"
}

static void limit_by_the_minute(shm_heap *heap, shm_ref limits, const char *address){
#include "shm_map_set.3/examples.inc"
}

/* A counter that exists keeps its expiry, so these two never expire, however slow the test is. */
START_TEST(the_request_after_the_hundredth_is_refused)
{
    shm_heap *heap = heap_start("64M");
    shm_ref limits = require_ref(shm_map_open(heap, "limits", MIB));
    uint32_t address = 1;
    require_ok(shm_map_incr(heap, limits, &address, sizeof address, 0, NULL));
    require_ok(shm_map_incr(heap, limits, "busy", 4, 0, NULL));
    for (int request = 1; request <= 101; request++) {
        limit_by_the_second(heap, address);
        limit_by_the_minute(heap, limits, "busy");
        require_eq(refusals, request <= 100 ? 0 : 2);
    }

    limit_by_the_second(heap, ++address);
    limit_by_the_minute(heap, limits, "quiet");
    require_eq(refusals, 2);
    WAIT_UNTIL(shm_map_get(heap, limits, &address, sizeof address, NULL, 0) < 0);
}
END_TEST

START_TEST(a_value_has_the_members_that_its_man_page_shows)
{
    typedef struct shm_map_value real;
    {
#include "shm_map_set.3/values-with-a-reference.inc"
        require_eq(sizeof(struct shm_map_value), sizeof(real));
        require_eq(offsetof(struct shm_map_value, data), offsetof(real, data));
        require_eq(offsetof(struct shm_map_value, size), offsetof(real, size));
        require_eq(offsetof(struct shm_map_value, ref), offsetof(real, ref));
        require_eq(offsetof(struct shm_map_value, extra_bytes), offsetof(real, extra_bytes));
    }
}
END_TEST

/* ---- Mutexes ---- */

#include "lifetimes.md/changing-a-structure-under-a-mutex.inc"

struct list {
    shm_mutex mutex;
    shm_ref head;
};

static struct node *node_at(shm_heap *heap, shm_ref ref)
{
    return shm_ptr(heap, require_ref(ref));
}

static void replace_top(shm_heap *heap, struct stack *stack)
{
#include "lifetimes.md/changing-a-structure-under-a-mutex-2.inc"
}

static void push(shm_heap *heap, struct list *list)
{
#include "sync.h/comment.inc"
}

static int pop(shm_heap *heap, struct list *list)
{
#include "shm_mutex_lock.3/examples.inc"
}

/* These examples again, in a process that is killed where it would commit. */
#define shm_mutex_unlock(heap, mutex) raise(SIGKILL)

static int die_in_example(int which, shm_heap *heap, struct stack *stack, struct list *list)
{
    if (which == 0) {
#include "lifetimes.md/changing-a-structure-under-a-mutex-2.inc"
    } else if (which == 1) {
#include "sync.h/comment.inc"
    } else {
#include "shm_mutex_lock.3/examples.inc"
    }
    return 0;
}

#undef shm_mutex_unlock

START_TEST(the_top_of_a_stack_is_replaced_even_if_there_is_none)
{
    shm_heap *heap = heap_start("64M");
    struct stack *stack = shm_ptr(heap, require_ref(shm_calloc(heap, 1, sizeof *stack)));
    replace_top(heap, stack);
    shm_ref first = stack->top;
    require(node_at(heap, first)->value == 7 && node_at(heap, first)->next == 0);

    shm_ref below = require_ref(shm_calloc(heap, 1, sizeof(struct node)));
    *node_at(heap, first) = (struct node){below, 1};
    replace_top(heap, stack);
    require(node_at(heap, stack->top)->value == 7 && node_at(heap, stack->top)->next == below);
    require_eq(shm_lifetime_of(heap, first), SHM_LIFETIME_NONE);
    require_eq(stats_of(heap).live_objects, 3);
    require_heap_sound();
}
END_TEST

START_TEST(nodes_are_pushed_and_popped_in_turn)
{
    shm_heap *heap = heap_start("64M");
    struct list *list = shm_ptr(heap, require_ref(shm_calloc(heap, 1, sizeof *list)));
    push(heap, list);
    shm_ref first = list->head;
    push(heap, list);
    require(node_at(heap, list->head)->next == first && node_at(heap, first)->next == 0);
    require_ok(pop(heap, list));
    require_eq(list->head, first);
    require_ok(pop(heap, list));
    require_eq(list->head, 0);
    require_eq(stats_of(heap).live_objects, 1);
    require_heap_sound();
}
END_TEST

START_TEST(each_change_is_undone_if_its_process_is_killed_before_the_commit)
{
    shm_heap *heap = heap_start("64M");
    struct stack *stack = shm_ptr(heap, require_ref(shm_calloc(heap, 1, sizeof *stack)));
    struct list *list = shm_ptr(heap, require_ref(shm_calloc(heap, 1, sizeof *list)));
    replace_top(heap, stack);
    push(heap, list);
    shm_ref top = stack->top;
    shm_ref head = list->head;
    for (int which = 0; which < 3; which++) {
        pid_t victim;
        IN_CHILD (victim) {
            die_in_example(which, heap, stack, list);
        }
        require_eq(child_wait(victim), KILLED_BY(SIGKILL));
        require(stack->top != top || list->head != head);
        shm_mutex *mutex = which == 0 ? &stack->mutex : &list->mutex;
        require_eq(shm_mutex_lock(heap, mutex, -1), 1);
        require_ok(shm_mutex_unlock(heap, mutex));
        require(stack->top == top && list->head == head);
        require_eq(stats_of(heap).live_objects, 4);
    }
    require_heap_sound();
}
END_TEST

/* ---- Collected objects ---- */

static void link_a_node(shm_heap *heap, shm_ref list)
{
#include "lifetimes.md/what-keeps-a-collected-object-alive.inc"
}

static bool is_wanted(const struct node *node)
{
    return node->value == 7;
}

static shm_ref find_wanted(shm_heap *heap)
{
#include "lifetimes.md/holds-and-sections.inc"
    return node;
}

START_TEST(a_linked_node_lives_as_long_as_its_list)
{
    shm_heap *heap = heap_start("64M");
    shm_ref list = require_ref(shm_new(heap, sizeof(struct node), 1));
    link_a_node(heap, list);
    require_eq(live_after_collection(heap), 2);
    require_eq(node_at(heap, node_at(heap, list)->next)->value, 7);
    require_ok(shm_release(heap, list));
    require_eq(live_after_collection(heap), 0);
}
END_TEST

START_TEST(the_node_that_a_section_finds_outlives_its_list)
{
    shm_heap *heap = heap_start("64M");
    require_eq(find_wanted(heap), 0);
    shm_ref list = require_ref(shm_new(heap, sizeof(struct node), 1));
    require_ok(shm_root_set(heap, "list", list));
    require_ok(shm_release(heap, list));
    require_eq(find_wanted(heap), 0);

    link_a_node(heap, list);
    shm_ref found = find_wanted(heap);
    require_ok(shm_root_remove(heap, "list"));
    require_eq(live_after_collection(heap), 1);
    require_eq(node_at(heap, found)->value, 7);
    require_ok(shm_release(heap, found));
    require_eq(live_after_collection(heap), 0);
}
END_TEST

static void send_frame(shm_heap *heap, shm_ref channel, shm_ref frame){
#include "lifetimes.md/channels.inc"
}

START_TEST(a_frame_passes_from_its_sender_to_its_receiver)
{
    shm_heap *heap = heap_start("64M");
    shm_ref channel = require_ref(shm_chan_new(heap, 4));
    shm_ref sent = require_ref(shm_new(heap, 100, 0));
    send_frame(heap, channel, sent);
    require_eq(live_after_collection(heap), 2);
    pid_t receiver;
    IN_CHILD (receiver) {
#include "lifetimes.md/channels-2.inc"
        require_eq(frame, sent);
        require_eq(live_after_collection(heap), 2);
        require_ok(shm_release(heap, frame));
    }
    child_join(receiver);
    require_eq(live_after_collection(heap), 1);
}
END_TEST

struct session {
    shm_ref manual_buffer;
    char user[24];
};

static void clean_up_a_session(shm_heap *heap, shm_ref expired){
#include "lifetimes.md/finalizers-2.inc"
}

START_TEST(a_finalizer_lets_the_buffer_of_a_dropped_session_be_freed)
{
    shm_heap *heap = heap_start("64M");
    shm_ref expired = require_ref(shm_chan_new(heap, 4));
    shm_ref session = require_ref(shm_new(heap, sizeof(struct session), 0));
    ((struct session *)shm_ptr(heap, session))->manual_buffer = require_ref(shm_alloc(heap, 100));
#include "lifetimes.md/finalizers.inc"
    require_ok(shm_release(heap, session));
    require_eq(live_after_collection(heap), 3);
    clean_up_a_session(heap, expired);
    require_eq(live_after_collection(heap), 1);
    require_heap_sound();
}
END_TEST

/* ---- Regions, and a full heap ---- */

START_TEST(rows_end_with_their_region)
{
    shm_heap *heap = heap_start("64M");
    shm_ref rows[1000] = {0};
    size_t count = COUNT_OF(rows);
    size_t row_size = 200;
#include "lifetimes.md/regions.inc"
    for (size_t i = 0; i < count; i++)
        require_eq(shm_lifetime_of(heap, require_ref(rows[i])), SHM_LIFETIME_NONE);
    require_eq(stats_of(heap).live_bytes, 0);
}
END_TEST

struct cache {
    shm_heap *heap;
    shm_ref entries[16];
    size_t count;
};

static bool evict_one(struct cache *cache)
{
    return cache->count > 0 && shm_free(cache->heap, cache->entries[--cache->count]) == 0;
}

static int add_entry(struct cache *cache, size_t size)
{
    shm_heap *heap = cache->heap;
    shm_ref ref;
#include "shm_last_shortage.3/examples.inc"
    cache->entries[cache->count++] = ref;
    return 0;
}

START_TEST(a_full_heap_evicts_until_there_is_room_or_nothing_is_left)
{
    struct cache cache = {.heap = heap_start("8M")};
    for (size_t i = 0; i < COUNT_OF(cache.entries); i++)
        require_ok(add_entry(&cache, MIB));
    require_eq(cache.count, 7);
    require_eq(add_entry(&cache, 9 * MIB), -1);
    require_eq(stats_of(cache.heap).live_objects, 0);
}
END_TEST

/* ---- Attaching ---- */

/* Runs an example that may exit. Gives its status, and what it wrote to the standard error. */
static struct outcome run_in_child(void (*example)(void))
{
    const char *path = text_of("%s/errors", runtime_dir());
    pid_t child;
    IN_CHILD (child) {
        require(freopen(path, "w", stderr));
        example();
    }
    int status = child_wait(child);
    return (struct outcome){.status = status, .err = file_text(path)};
}

static void attach_the_cache(void)
{
#include "shm_last_error.3/examples.inc"
    require_contains(shm_heap_path(heap), "cache");
}

START_TEST(a_failure_to_attach_is_explained)
{
    struct outcome outcome = run_in_child(attach_the_cache);
    require_eq(outcome.status, 1);
    require_contains(outcome.err, "shmd");
    shmd_start("cache", "--limit 8M");
    require_eq(run_in_child(attach_the_cache).status, 0);
}
END_TEST

static void lock_everything(void)
{
#include "memory.md/avoiding-page-faults.inc"
    require_le(MIB, stats_of(heap).resident_bytes);
}

START_TEST(the_heap_is_made_resident_unless_the_user_may_lock_too_little)
{
    shmd_start(NULL, "--limit 1M --capacity 64M");
    struct outcome outcome = run_in_child(lock_everything);
    if (outcome.status == 0)
        return;
    struct rlimit allowed;
    require_ok(getrlimit(RLIMIT_MEMLOCK, &allowed));
    require(allowed.rlim_cur < 32 * MIB);
    require_contains(outcome.err, "ulimit -l");
}
END_TEST

int main(void)
{
    return RUN_TESTS(
        "the manual's C", one_worker_finds_the_pages_that_another_rendered,
        a_cached_page_that_is_longer_than_the_buffer_is_rendered_again,
        the_request_after_the_hundredth_is_refused, a_value_has_the_members_that_its_man_page_shows,
        the_top_of_a_stack_is_replaced_even_if_there_is_none, nodes_are_pushed_and_popped_in_turn,
        each_change_is_undone_if_its_process_is_killed_before_the_commit,
        a_linked_node_lives_as_long_as_its_list, the_node_that_a_section_finds_outlives_its_list,
        a_frame_passes_from_its_sender_to_its_receiver,
        a_finalizer_lets_the_buffer_of_a_dropped_session_be_freed, rows_end_with_their_region,
        a_full_heap_evicts_until_there_is_room_or_nothing_is_left, a_failure_to_attach_is_explained,
        the_heap_is_made_resident_unless_the_user_may_lock_too_little);
}
