/* Objects whose size is chosen when they are made: arrays, arrays of links and tails. */
#include "tests/cpp/support.hpp"

#include <algorithm>
#include <array>
#include <cstdint>
#include <stdexcept>

using numbers = shm::array<int>;
constexpr auto invalid = std::errc::invalid_argument;

/* Counts the live ones of its process. The third of them throws, or kills the process. */
struct element {
    enum fate { lives, throws, dies };
    static inline int alive = 0;

    explicit element(fate third)
    {
        if (alive == 2 && third == throws)
            throw std::length_error("refused");
        if (alive == 2 && third == dies)
            raise(SIGKILL);
        alive++;
    }
    ~element() { alive--; }
};

struct branch {
    static constexpr std::size_t shm_links = 5;
    shm::link<int> first;
    shm::link<int> plain[2];
    std::array<shm::link<int>, 2> wrapped;
};

START_TEST(a_named_array_has_its_length_in_another_process)
{
    const shm::heap heap = start_heap();
    pid_t maker = 0;
    IN_CHILD (maker) {
        shm::heap::attach().construct_named<numbers>("numbers", 1001, 7).at(1000) = 8;
    }
    child_join(maker);
    const numbers &found = heap.find_or_construct<numbers>("numbers", 5);
    require(found.size() == 1001 && found[1000] == 8);
    require_eq(std::count(found.begin(), found.end(), 7), 1000);
    require(&found == heap.find<const numbers>("numbers"));
    require(throws<std::out_of_range>([&] { found.at(1001); }));
    require(heap.construct_named<numbers>("none", 0).empty());
    require(heap.destroy<numbers>("numbers") && heap.destroy<numbers>("none"));
    require_eq(live_objects(heap), 0);
}
END_TEST

START_TEST(an_array_is_made_and_destroyed_whole_or_not_at_all)
{
    using elements = shm::array<element>;
    const shm::heap heap = start_heap();
    require(throws<std::length_error>(
        [&] { heap.construct_named<elements>("a", 9, element::throws); }));
    require(element::alive == 0 && live_objects(heap) == 0);
    const pid_t child = fork_child();
    if (child == 0)
        heap.construct_named<elements>("a", 9, element::dies);
    require_eq(child_wait(child), KILLED_BY(SIGKILL));
    require(!heap.find<elements>("a"));
    heap.construct_named<elements>("a", 9, element::lives);
    require_eq(element::alive, 9);
    require(heap.destroy<elements>("a") && element::alive == 0);
    require_heap_sound();
}
END_TEST

START_TEST(a_length_that_cannot_be_met_is_refused)
{
    using too_long = std::bad_array_new_length;
    const shm::heap heap = start_heap();
    require(throws<too_long>([&] { (void)heap.construct<numbers>(-getpid()); }));
    require(throws<too_long>([&] { (void)heap.make<numbers>(SIZE_MAX / sizeof(int)); }));
    require(throws<too_long>([&] { (void)heap.make<shm::link_array<int>>(SIZE_MAX / 8 + 2); }));
    require(throws<too_long>([&] { (void)heap.make_with_tail<int>(SIZE_MAX - 3); }));
    require(throws<shm::bad_alloc>([&] { (void)heap.construct<numbers>(GIB); }));
    require(throws<shm::bad_alloc>([&] { (void)heap.make<numbers>(GIB); }));
    require(throws<shm::bad_alloc>([&] { (void)heap.make<shm::link_array<int>>(GIB / 8); }));
    require_eq(live_objects(heap), 0);
}
END_TEST

START_TEST(an_array_and_a_plain_object_are_not_taken_for_each_other)
{
    using plain = std::array<int, 8>;
    const shm::heap heap = start_heap();
    /* Bytes and a root are all that C, or any release, stores for a named object. */
    const shm::ref<plain> bare(require_ref(shm_calloc(heap.native_handle(), 1, sizeof(plain))));
    heap.publish("plain", bare);
    numbers &array = heap.construct_named<numbers>("array", 2);
    require(heap.find<plain>("plain") == heap.get(bare));
    require(fails_with(invalid, [&] { heap.find<numbers>("plain"); }));
    require(fails_with(invalid, [&] { heap.destroy<numbers>("plain"); }));
    require(fails_with(invalid, [&] { heap.find<int>("array"); }));
    require(fails_with(invalid, [&] { heap.destroy<int>("array"); }));
    require(fails_with(invalid, [&] { heap.find<shm::array<char>>("array"); }));
    array.data()[-2] = 1000;
    require(fails_with(invalid, [&] { heap.find<numbers>("array"); }));
    require_eq(live_objects(heap), 2);
}
END_TEST

START_TEST(elements_and_tails_are_aligned)
{
    struct alignas(256) padded {
        int value;
    };
    const auto address = [](const void *object) { return reinterpret_cast<uintptr_t>(object); };
    const shm::heap heap = start_heap();
    for (size_t count = 0; count < 20; count++) {
        require_eq(address(heap.get(heap.construct<shm::array<padded>>(count))->data()) % 256, 0);
        require_eq(address(heap.make<shm::array<long double>>(count)->data()) % 16, 0);
        require_eq(heap.make_with_tail<long double>(count).ref().offset() % 16, 0);
        require_eq(heap.make_with_tail<double>(count).ref().offset() % 8, 0);
    }
}
END_TEST

START_TEST(collected_objects_have_the_size_asked_for)
{
    const shm::heap heap = start_heap();
    heap.publish("numbers", heap.make<numbers>(5000, 3).ref());
    const shm::held<branch> tailed = heap.make_with_tail<branch>(3000);
    const char *tail = reinterpret_cast<const char *>(tailed.get() + 1);
    require(shm_usable_size(heap.native_handle(), tailed.ref().offset()) >= sizeof(branch) + 3000);
    require_eq(std::count(tail, tail + 3000, 0), 3000);
    heap.store(tailed, &branch::first, heap.make<int>());
    require_eq(live_objects(heap), 3);
    {
        const shm::held<numbers> found = shm::heap::attach().wait<numbers>("numbers");
        require_eq(std::count(found->begin(), found->end(), 3), 5000);
    }
    heap.unpublish("numbers");
    require_eq(live_objects(heap), 2);
}
END_TEST

START_TEST(a_link_array_keeps_its_objects_alive)
{
    const shm::heap heap = start_heap();
    auto links = heap.make<shm::link_array<int>>(300);
    require_eq(links->size(), 300);
    for (size_t index = 1; index < 300; index++)
        heap.store(links, index, heap.make<int>(static_cast<int>(index)));
    require(heap.compare_and_store(links.ref(), 0, nullptr, heap.make<int>(0)));
    require(!heap.compare_and_store(links, 299, nullptr, nullptr));
    require(fails_with(invalid, [&] { heap.store(links, 300, nullptr); }));
    require_eq(live_objects(heap), 301);
    {
        const shm::section section = heap.enter();
        for (size_t index = 0; index < 300; index++)
            require_eq(*heap.get(section.load(links, index)), index);
        require(fails_with(invalid, [&] { section.load(links, 300); }));
    }
    links = heap.make<shm::link_array<int>>(0);
    require_eq(links->size(), 0);
    links.reset();
    require_eq(live_objects(heap), 0);
}
END_TEST

START_TEST(a_member_may_be_an_array_of_links)
{
    const shm::heap heap = start_heap();
    const shm::held<branch> object = heap.make<branch>();
    heap.store(object, &branch::plain, 1, heap.make<int>(1));
    require(heap.compare_and_store(object, &branch::wrapped, 0, nullptr, heap.make<int>(2)));
    require(fails_with(invalid, [&] { heap.store(object, &branch::plain, 2, nullptr); }));
    require_eq(live_objects(heap), 3);
    const shm::section section = heap.enter();
    require(!section.load(object, &branch::first) && !section.load(object, &branch::plain, 0));
    require_eq(*heap.get(section.load(object, &branch::plain, 1)), 1);
    require_eq(*heap.get(section.load(object, &branch::wrapped, 0)), 2);
}
END_TEST

int main()
{
    return run_all("C++ arrays", a_named_array_has_its_length_in_another_process,
                   an_array_is_made_and_destroyed_whole_or_not_at_all,
                   a_length_that_cannot_be_met_is_refused,
                   an_array_and_a_plain_object_are_not_taken_for_each_other,
                   elements_and_tails_are_aligned, collected_objects_have_the_size_asked_for,
                   a_link_array_keeps_its_objects_alive, a_member_may_be_an_array_of_links);
}
