/* shm::mutex, shm::transaction and shm::condition_variable. */
#include "tests/cpp/support.hpp"

#include <shm/sync.hpp>

#include <mutex>

using namespace std::chrono_literals;

struct node {
    shm::ref<node> next;
    int value;
};

struct stack {
    shm::mutex mutex, other;
    shm::condition_variable changed;
    shm::ref<node> top;

    void push(int value) { mutex.save(top) = mutex.construct<node>(top, value); }

    int pop(const shm::heap &heap)
    {
        const node *first = heap.get(top);
        mutex.destroy(top);
        mutex.save(top) = first->next;
        return first->value;
    }
};

START_TEST(the_standard_guards_accept_a_mutex)
{
    const shm::heap heap = start_heap();
    auto &shared = heap.find_or_construct<stack>("stack");
    std::unique_lock lock(shared.mutex);
    require(fails_with(std::errc::resource_deadlock_would_occur, [&] { shared.mutex.lock(); }));
    pid_t child = 0;
    IN_CHILD (child) {
        require(!std::unique_lock(shared.mutex, std::try_to_lock));
        require(!std::unique_lock(shared.mutex, 1500us));
        require(!std::unique_lock(shared.mutex, std::chrono::system_clock::now() - 1h));
        require(fails_with(std::errc::operation_not_permitted, [&] { shared.push(1); }));
    }
    child_join(child);
    lock.unlock();
    require(lock.try_lock_for(std::chrono::hours::max()));
    lock.unlock();
    const std::scoped_lock both(shared.mutex, shared.other);
    shm::mutex outside;
    require(throws<shm::error>([&] { outside.lock(); }));
}
END_TEST

START_TEST(an_exception_or_a_death_undoes_a_transaction)
{
    const shm::heap heap = start_heap();
    auto &shared = heap.find_or_construct<stack>("stack");
    {
        const shm::transaction transaction(shared.mutex);
        require(!transaction.recovered());
        shared.push(1);
    }
    require(throws<std::range_error>([&] {
        const shm::transaction transaction(shared.mutex);
        shared.push(shared.pop(heap) + 1);
        throw std::range_error("undo");
    }));
    pid_t child = 0;
    IN_CHILD (child) {
        require(!shared.mutex.lock());
        shared.push(3);
    }
    child_join(child);
    {
        const shm::transaction transaction(shared.mutex);
        require(transaction.recovered());
        require_eq(shared.pop(heap), 1);
    }
    require(!shared.top);
    require_eq(live_objects(heap), 1);
}
END_TEST

START_TEST(a_consumer_waits_for_a_producer)
{
    const shm::heap heap = start_heap();
    auto &shared = heap.find_or_construct<stack>("stack");
    const auto has_node = [&] { return bool(shared.top); };
    std::unique_lock lock(shared.mutex);
    require(!shared.changed.wait_for(lock, 2ms, has_node));
    require(shared.changed.wait_for(lock, -1s) == std::cv_status::timeout);
    pid_t producer = 0;
    IN_CHILD (producer) {
        const shm::heap own = shm::heap::attach();
        stack &found = *own.find<stack>("stack");
        for (int value = 0; value < 100; value++) {
            shm::transaction transaction(found.mutex);
            found.changed.wait(transaction, [&] { return !found.top; });
            found.push(value);
            found.changed.notify_one();
        }
    }
    for (int value = 0; value < 100; value++) {
        require(shared.changed.wait_for(lock, shm::forever, has_node));
        require_eq(shared.pop(heap), value);
        shared.changed.notify_all();
    }
    lock.unlock();
    child_join(producer);
    require_eq(live_objects(heap), 1);
}
END_TEST

int main()
{
    return run_all("C++ mutexes", the_standard_guards_accept_a_mutex,
                   an_exception_or_a_death_undoes_a_transaction, a_consumer_waits_for_a_producer);
}
