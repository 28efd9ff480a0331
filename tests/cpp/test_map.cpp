/* shm::map. */
#include "tests/cpp/support.hpp"

#include <shm/map.hpp>

#include <set>
#include <string>

using namespace std::chrono_literals;
using text_map = shm::map<std::string, std::string>;

struct point {
    int x, y;
};

START_TEST(strings_of_any_length_and_any_bytes_come_back)
{
    const shm::heap heap = start_heap();
    const text_map pages = text_map::open(heap, "pages");
    const std::string key("a\0b", 3);
    for (const size_t size : {0U, 1U, 256U, 257U, 100000U}) {
        const std::string value(size, '\0');
        pages.set(key, value);
        require(text_map::open(heap, "pages").get(key) == value);
        require(pages.take(key) == value);
        require(!pages.get(key) && !pages.take(key) && !pages.contains(key));
    }
    require_eq(pages.stats().hits, 5);
    require_eq(pages.stats().entries, 0);
}
END_TEST

START_TEST(add_compare_and_set_and_erase_say_whether_they_did)
{
    const auto points = shm::map<int, point>::make(start_heap());
    require(points.add(1, {1, 2}) && !points.add(1, {3, 4}) && points.add(2, {5, 6}));
    require(!points.compare_and_set(1, {3, 4}, {7, 8}) && !points.compare_and_set(3, {}, {}));
    require(points.compare_and_set(1, {1, 2}, {7, 8}));
    require_eq(points.get(1).value_or(point{}).y, 8);
    std::set<int> keys;
    points.for_each_key([&](int key) { keys.insert(key); });
    require(keys == std::set<int>({1, 2}));
    require(points.erase(1) && !points.erase(1) && points.contains(2));
    points.clear();
    require(!points.contains(2));
}
END_TEST

START_TEST(processes_count_together_and_a_counter_can_expire)
{
    const auto counts = shm::map<std::string, int64_t>::open(start_heap(), "counts");
    pid_t child;
    IN_CHILD (child) {
        for (int i = 0; i < 1000; i++)
            counts.increment("hits");
    }
    for (int i = 0; i < 1000; i++)
        counts.increment("hits", 2);
    child_join(child);
    require(counts.get("hits") == 3000);
    require(
        fails_with(std::errc::result_out_of_range, [&] { counts.increment("hits", INT64_MAX); }));
    require_eq(counts.increment("window", 1, 0ms), 1);
    WAIT_UNTIL(!counts.contains("window"));
}
END_TEST

START_TEST(a_held_value_is_shared_and_lives_as_long_as_its_entry)
{
    const shm::heap heap = start_heap();
    const auto objects = shm::map<std::string, shm::held<point>>::make(heap);
    objects.set("origin", heap.make<point>(3, 4));
    heap.collect();
    shm::held<point> found = objects.get("origin").value_or(shm::held<point>());
    require_eq(found->y, 4);
    require(objects.compare_and_set("origin", found, heap.make<point>(5, 6)));
    require(!objects.compare_and_set("origin", found, found));
    found = objects.take("origin").value_or(shm::held<point>());
    heap.collect();
    require_eq(found->x, 5);
    const shm_ref object = found.ref().offset();
    require_ok(shm_hold(heap.native_handle(), object));
    found.reset();
    require_ok(shm_release(heap.native_handle(), object));
    require_error(shm_release(heap.native_handle(), object), -1, EINVAL);
}
END_TEST

START_TEST(misuse_throws)
{
    const shm::heap heap = start_heap();
    const text_map pages = text_map::open(heap, "pages", MIB);
    pages.set("key", "abc");
    require(fails_with(std::errc::invalid_argument,
                       [&] { shm::map<std::string, point>::open(heap, "pages").get("key"); }));
    require(fails_with(std::errc::argument_list_too_long,
                       [&] { pages.set("key", std::string(2 * MIB, 'x')); }));
    heap.find_or_construct<int>("number");
    require(fails_with(std::errc::invalid_argument, [&] { text_map::open(heap, "number"); }));
    require(pages.get("key") == "abc");
}
END_TEST

int main()
{
    return run_all("C++ map", strings_of_any_length_and_any_bytes_come_back,
                   add_compare_and_set_and_erase_say_whether_they_did,
                   processes_count_together_and_a_counter_can_expire,
                   a_held_value_is_shared_and_lives_as_long_as_its_entry, misuse_throws);
}
