/* Named objects, holds, sections and channels. */
#include "tests/cpp/support.hpp"

#include <array>
#include <atomic>
#include <stdexcept>
#include <string>

using namespace std::chrono_literals;
using counter = std::atomic<int>;

struct node {
    static constexpr std::size_t shm_links = 2;
    shm::link<node> next;
    shm::link<int> extra;
    int value;

    explicit node(int initial) : value(initial) {}
};

struct refuses {
    refuses() { throw std::length_error("refused"); }
};

struct dies {
    explicit dies(bool now)
    {
        if (now)
            raise(SIGKILL);
    }
};

START_TEST(racers_for_a_name_share_one_object)
{
    const shm::heap heap = start_heap();
    constexpr int names = 300;
    std::array<pid_t, 4> racers{};
    for (pid_t &racer : racers) {
        IN_CHILD (racer) {
            for (int name = 0; name < names; name++)
                heap.find_or_construct<counter>(std::to_string(name), 10)++;
        }
    }
    for (pid_t racer : racers)
        child_join(racer);
    require_eq(live_objects(heap), names);
    for (int name = 0; name < names; name++)
        require_eq(heap.find<counter>(std::to_string(name))->load(), 10 + racers.size());
}
END_TEST

START_TEST(a_constructor_that_throws_or_dies_publishes_nothing)
{
    const shm::heap heap = start_heap();
    require(throws<std::length_error>([&] { heap.find_or_construct<refuses>("name"); }));
    require_eq(live_objects(heap), 0);
    const pid_t child = fork_child();
    if (child == 0)
        heap.find_or_construct<dies>("name", true);
    require_eq(child_wait(child), KILLED_BY(SIGKILL));
    require(!heap.find<dies>("name"));
    require(&heap.find_or_construct<dies>("name", false) == heap.find<dies>("name"));
}
END_TEST

START_TEST(one_of_the_racers_constructs_a_name)
{
    const shm::heap heap = start_heap();
    constexpr int names = 300;
    counter &wins = heap.construct_named<counter>("wins", 0);
    std::array<pid_t, 4> racers{};
    for (pid_t &racer : racers) {
        IN_CHILD (racer) {
            for (int name = 0; name < names; name++)
                wins += !fails_with(std::errc::file_exists,
                                    [&] { heap.construct_named<int>(std::to_string(name)); });
        }
    }
    for (pid_t racer : racers)
        child_join(racer);
    require(wins == names && live_objects(heap) == names + 1);
}
END_TEST

START_TEST(a_name_taken_during_construction_stays_with_its_taker)
{
    struct overtaken {
        explicit overtaken(const shm::heap &heap) { heap.publish("name", heap.make<int>(5).ref()); }
    };
    const shm::heap heap = start_heap();
    require(
        fails_with(std::errc::file_exists, [&] { heap.construct_named<overtaken>("name", heap); }));
    require(fails_with(std::errc::file_exists, [&] { heap.construct_named<refuses>("name"); }));
    require(*heap.wait<int>("name") == 5 && live_objects(heap) == 1);
}
END_TEST

START_TEST(a_deleter_destroys_only_a_live_manual_object)
{
    static int destroyed;
    struct noted {
        ~noted() { destroyed++; }
    };
    const shm::heap heap = start_heap();
    noted *object = heap.get(heap.construct<noted>());
    const shm::deleter<noted> deleter;
    deleter(nullptr);
    deleter(object);
    require(destroyed == 1 && live_objects(heap) == 0 && heap.stats().bad_frees == 0);
    deleter(object);
    require(destroyed == 1 && heap.stats().bad_frees == 1);
}
END_TEST

START_TEST(misuse_throws_and_changes_nothing)
{
    const shm::heap heap = start_heap();
    const auto invalid = std::errc::invalid_argument;
    heap.find_or_construct<int>("small", 5);
    const shm::held<int> collected = heap.make<int>(6);
    heap.publish("collected", collected.ref());
    const shm::ref<int> destroyed = heap.construct<int>();
    heap.destroy(destroyed);

    require(fails_with(invalid, [&] { heap.find<std::array<char, 999>>("small"); }));
    require(fails_with(invalid, [&] { heap.find<int>("collected"); }));
    require(fails_with(invalid, [&] { heap.find<int>(std::string("small\0er", 8)); }));
    require(fails_with(invalid, [&] { heap.find_or_construct<int>(""); }));
    require(fails_with(invalid, [&] { heap.destroy(destroyed); }));
    require(fails_with(invalid, [&] { heap.destroy(collected.ref()); }));
    require(fails_with(invalid, [&] { (void)heap.wait<int>("small"); }));
    require(fails_with(invalid, [&] { (void)heap.wait_channel<int>("collected"); }));
    require(fails_with(invalid, [&] { heap.store(nullptr, &node::next, nullptr); }));
    require(fails_with(std::errc::no_such_file_or_directory, [] { shm::heap::attach("absent"); }));
    require(!heap.destroy<int>("absent") && !heap.unpublish("absent"));
    require(*heap.find<int>("small") == 5 && *collected == 6);
    require_eq(live_objects(heap), 2);
}
END_TEST

START_TEST(a_read_only_heap_finds_and_does_not_write)
{
    const shm::heap heap = start_heap();
    int *value = &heap.find_or_construct<int>("value", 5);
    const shm::heap reader = shm::heap::attach({}, SHM_ATTACH_READONLY);
    require_eq(*reader.find<const int>("value"), 5);
    const auto read_only = std::errc::read_only_file_system;
    require(fails_with(read_only, [&] { reader.find_or_construct<int>("another"); }));
    require(fails_with(read_only, [&] { reader.destroy(heap.ref_of(value)); }));
    require(fails_with(read_only, [&] { reader.lock_memory(); }));
}
END_TEST

START_TEST(objects_are_aligned_for_their_type)
{
    struct alignas(256) padded {
        int value;
    };
    const shm::heap heap = start_heap();
    for (int round = 0; round < 10; round++) {
        require_eq(heap.construct<padded>(1).offset() % alignof(padded), 0);
        require_eq(heap.make<double>().ref().offset() % alignof(double), 0);
        require_eq(heap.make<long double>().ref().offset() % alignof(long double), 0);
    }
}
END_TEST

START_TEST(an_object_lives_until_its_last_hold_ends)
{
    const shm::heap heap = start_heap();
    shm::held<node> first = heap.make<node>(1);
    shm::held<node> copy = first;
    shm::held<node> moved = std::move(first);
    copy.reset();
    require(!copy && moved->value == 1);
    require_eq(live_objects(heap), 1);
    moved = copy;
    require_eq(live_objects(heap), 0);
}
END_TEST

START_TEST(a_hold_and_a_section_outlive_their_heap)
{
    const shm::heap observer = start_heap();
    {
        const shm::held<node> object = shm::heap::attach().make<node>(7);
        require_eq(live_objects(observer), 1);
        const shm::section section = shm::heap::attach().enter();
        require(object->value == 7 && !section.root<node>("absent"));
    }
    require_eq(live_objects(observer), 0);
    WAIT_UNTIL(observer.stats().clients == 1);
}
END_TEST

START_TEST(links_keep_objects_alive_and_are_read_in_a_section)
{
    const shm::heap heap = start_heap();
    shm::held<node> second;
    {
        const shm::held<node> head = heap.make<node>(1);
        heap.store(head, &node::extra, heap.make<int>(9));
        require(heap.compare_and_store(head, &node::next, nullptr, heap.make<node>(2)));
        require(!heap.compare_and_store(head, &node::next, nullptr, head));
        heap.publish("list", head.ref());
    }
    require_eq(live_objects(heap), 3);
    {
        const shm::section section = heap.enter();
        const shm::ref<node> head = section.root<node>("list");
        require_eq(*heap.get(section.load(head, &node::extra)), 9);
        second = heap.hold(section.load(head, &node::next));
        require(!section.load(second, &node::next));
        require(fails_with(std::errc::resource_deadlock_would_occur, [&] { heap.collect(); }));
    }
    require(heap.unpublish("list"));
    require(live_objects(heap) == 1 && second->value == 2);
}
END_TEST

START_TEST(a_channel_carries_objects_until_it_is_closed)
{
    const shm::heap heap = start_heap();
    const shm::channel<node> jobs = heap.make_channel<node>(2);
    require(fails_with(std::errc::timed_out, [&] { jobs.recv(-5ms); }));
    heap.publish("jobs", jobs.ref());
    pid_t producer = 0;
    IN_CHILD (producer) {
        const shm::heap own = shm::heap::attach();
        const shm::channel<node> found = own.wait_channel<node>("jobs");
        for (int value = 0; value < 100; value++)
            require(found.send(own.make<node>(value)));
        found.close();
    }
    int expected = 0;
    while (const shm::held<node> job = jobs.recv())
        require_eq(job->value, expected++);
    child_join(producer);
    require(expected == 100 && !jobs.send(heap.make<node>(0)));
    require_eq(live_objects(heap), 1);
}
END_TEST

START_TEST(trying_tells_a_timeout_from_a_closed_channel)
{
    using status = shm::channel_status;
    const shm::heap heap = start_heap();
    const shm::channel<int> jobs = heap.make_channel<int>(1);
    shm::held<int> job = heap.try_wait<int>("job", 1ms);
    require(!job && jobs.try_recv(job) == status::timed_out);
    require(jobs.try_recv(job, 1ms) == status::timed_out);
    heap.publish("job", heap.make<int>(4).ref());
    require(jobs.try_send(heap.try_wait<int>("job")) == status::ok);
    require(jobs.try_send(heap.make<int>(5), 1ms) == status::timed_out);
    jobs.close();
    require(jobs.try_send(heap.make<int>(6)) == status::closed);
    require(jobs.try_recv(job) == status::ok && *job == 4);
    require(jobs.try_recv(job, shm::forever) == status::closed && *job == 4);
}
END_TEST

START_TEST(a_creator_gives_the_broker_its_options)
{
    shm_attach_options options = {};
    options.limit_bytes = 24 * MIB;
    const shm::heap heap = shm::heap::attach("made", SHM_ATTACH_CREATE, options);
    require_eq(heap.stats().limit_bytes, 24 * MIB);
}
END_TEST

int main()
{
    return run_all(
        "C++ objects", racers_for_a_name_share_one_object,
        a_constructor_that_throws_or_dies_publishes_nothing, misuse_throws_and_changes_nothing,
        a_read_only_heap_finds_and_does_not_write, objects_are_aligned_for_their_type,
        an_object_lives_until_its_last_hold_ends, a_hold_and_a_section_outlive_their_heap,
        links_keep_objects_alive_and_are_read_in_a_section,
        a_channel_carries_objects_until_it_is_closed, a_creator_gives_the_broker_its_options,
        one_of_the_racers_constructs_a_name, a_name_taken_during_construction_stays_with_its_taker,
        a_deleter_destroys_only_a_live_manual_object, trying_tells_a_timeout_from_a_closed_channel);
}
