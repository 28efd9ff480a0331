/* The manual's fragments of C++, as manual.py extracts them. Each is included where it has the
 * names that it uses, and is run against a real broker. */
#include "tests/cpp/support.hpp"

#include <algorithm>
#include <atomic>
#include <iostream>
#include <shm/map.hpp>
#include <shm/sync.hpp>
#include <sstream>

static long count_a_request()
{
#include "shm.hpp/comment.inc"
    return ++served;
}

START_TEST(each_process_finds_the_counter_that_the_first_one_made)
{
    require_eq(count_a_request(), 1);
    pid_t child;
    IN_CHILD (child) {
        require_eq(count_a_request(), 2);
    }
    child_join(child);
    require_eq(count_a_request(), 3);
    run_ok("shmctl --heap jobs stop");
}
END_TEST

START_TEST(an_array_has_its_length_and_each_element_its_value)
{
    const shm::heap heap = start_heap();
#include "array.hpp/comment.inc"
    require_eq(counts.size(), 1000);
    require_eq(std::count(counts.begin(), counts.end(), -1), 1000);
    require(heap.find<shm::array<long>>("counts") == &counts);
}
END_TEST

START_TEST(a_named_array_is_destroyed_and_a_collected_one_is_dropped)
{
    const shm::heap heap = start_heap();
    const auto *first = &heap.construct_named<shm::array<long>>("counts", 5);
    {
        const int n = 300;
#include "cpp.md/arrays.inc"
        require(&counts == first && !heap.find<shm::array<long>>("counts"));
        require_eq(samples->size(), n);
        require_eq(live_objects(heap), 1);
    }
    require_eq(live_objects(heap), 0);
}
END_TEST

START_TEST(a_cached_page_is_read_back)
{
    const shm::heap heap = start_heap();
    std::string html = "<p>one</p>";
    {
#include "cpp.md/maps.inc"
        require(page == html);
    }
    html = "<p>two</p>";
#include "map.hpp/comment.inc"
    require(page == html);
    require(pages.stats().hits == 2 && pages.stats().max_bytes == 64 * MIB);
}
END_TEST

namespace guarded
{

#include "cpp.md/mutexes.inc"

struct linked_list {
    shm::mutex mutex;
    shm::ref<node> head;
};

static void push_a_job(const shm::heap &heap)
{
#include "cpp.md/mutexes-2.inc"
}

static void push(linked_list &list, bool is_killed)
{
#include "sync.hpp/comment.inc"
    if (is_killed)
        raise(SIGKILL);
}

START_TEST(a_waiter_gets_the_job_that_another_process_pushes)
{
    const shm::heap heap = start_heap();
    stack &jobs = heap.find_or_construct<stack>("jobs");
    shm::transaction transaction(jobs.mutex);
    pid_t child;
    IN_CHILD (child) {
        push_a_job(heap);
    }
    jobs.filled.wait(transaction, [&] { return static_cast<bool>(jobs.top); });
    require(heap.get(jobs.top)->value == 42 && !heap.get(jobs.top)->next);
    child_join(child);
}
END_TEST

START_TEST(a_push_stays_unless_its_process_is_killed_before_the_scope_ends)
{
    const shm::heap heap = start_heap();
    auto &list = heap.find_or_construct<linked_list>("list");
    push(list, false);
    const shm::ref<node> first = list.head;
    pid_t victim;
    IN_CHILD (victim) {
        push(list, true);
    }
    require_eq(child_wait(victim), KILLED_BY(SIGKILL));
    push(list, false);
    require(heap.get(list.head)->value == 42 && heap.get(list.head)->next == first);
    require_eq(live_objects(heap), 3);
    require_heap_sound();
}
END_TEST

} // namespace guarded

#include "cpp.md/collected-objects.inc"

START_TEST(a_published_list_is_walked_by_another_process)
{
    const shm::heap heap = start_heap();
    {
#include "cpp.md/collected-objects-2.inc"
        head->value = 5;
    }
    require_eq(live_objects(heap), 2);
    pid_t reader;
    IN_CHILD (reader) {
        std::ostringstream printed;
        std::cout.rdbuf(printed.rdbuf());
#include "cpp.md/collected-objects-3.inc"
        require(printed.str() == "50");
    }
    child_join(reader);
    heap.unpublish("list");
    require_eq(live_objects(heap), 0);
}
END_TEST

int main()
{
    return run_all("the manual's C++", each_process_finds_the_counter_that_the_first_one_made,
                   an_array_has_its_length_and_each_element_its_value,
                   a_named_array_is_destroyed_and_a_collected_one_is_dropped,
                   a_cached_page_is_read_back,
                   guarded::a_waiter_gets_the_job_that_another_process_pushes,
                   guarded::a_push_stays_unless_its_process_is_killed_before_the_scope_ends,
                   a_published_list_is_walked_by_another_process);
}
