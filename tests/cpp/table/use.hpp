/* Uses each container of the manual's table from one process after another. test_table.py writes
 * the main function, which names the containers.
 *
 * Round 0 leaves a container empty, the next two add to it, and the last destroys it. Each round
 * is a process that maps the heap at another address, and first checks what the others left. */
#ifndef TESTS_CPP_TABLE_USE_HPP
#define TESTS_CPP_TABLE_USE_HPP

#include <shm/shm.hpp>

#include <boost/smart_ptr/make_shared_object.hpp>
#include <cstdio>
#include <cstdlib>
#include <deque>
#include <forward_list>
#include <list>
#include <map>
#include <scoped_allocator>
#include <set>
#include <unordered_map>
#include <unordered_set>
#include <vector>

template <class T>
using in_heap = shm::allocator<T>;
template <class T>
using pairs = shm::allocator<std::pair<const T, T>>;

constexpr int last_round = 3;
constexpr int batch = 600; /* ints for more than one block of a deque, in two rounds */

struct turn {
    shm::heap heap;
    int round;
    const char *name;

    void require(bool holds) const
    {
        if (!holds) {
            std::fprintf(stderr, "%s is wrong in round %d\n", name, round);
            std::exit(1);
        }
    }
};

/* Earlier rounds' addresses are left unmapped, with or without ASLR. */
inline shm::heap attach_elsewhere(int round)
{
    const shm::heap heap = shm::heap::attach();
    return round == 0 ? heap : attach_elsewhere(round - 1);
}

template <class T>
int number_in(const T &element)
{
    return static_cast<int>(element);
}

template <class Key, class T>
int number_in(const std::pair<Key, T> &element)
{
    return static_cast<int>(element.second);
}

template <class Container, class Add, class... Arguments>
void use(const turn &now, Add add, const Arguments &...arguments)
{
    auto &container = now.heap.find_or_construct<Container>(
        now.name, arguments..., typename Container::allocator_type(now.heap.get_allocator()));
    const int count = now.round == 0 ? 0 : (now.round - 1) * batch;
    long seen = 0, missing = 0;
    for (int number = 0; number < count; number++)
        missing += number_in(add(nullptr, number));
    for (const typename Container::value_type &element : std::as_const(container)) {
        missing -= number_in(element);
        seen++;
    }
    now.require(seen == count && missing == 0);
    if (now.round == last_round)
        now.require(now.heap.destroy<Container>(now.name));
    else if (now.round > 0)
        for (int number = count; number < count + batch; number++)
            add(&container, number);
}

/* Each of these adders gives the element for a number, and adds it unless the container is null. */

template <class Container, class... Arguments>
void use_sequence(const turn &now, const Arguments &...arguments)
{
    const auto add = [](Container *container, int number) {
        const auto element = static_cast<typename Container::value_type>(number % 100);
        if (container)
            container->push_back(element);
        return element;
    };
    use<Container>(now, add, arguments...);
}

template <class Container>
void use_forward_list(const turn &now)
{
    use<Container>(now, [](Container *container, int number) {
        const auto element = static_cast<typename Container::value_type>(number);
        if (container)
            container->push_front(element);
        return element;
    });
}

/* An element is erased and added again, so that each round also looks up and frees. */
template <class Container, class Make>
void use_associative(const turn &now, Make make)
{
    using key = typename Container::key_type;
    use<Container>(now, [&](Container *container, int number) {
        if (container) {
            container->insert(make(static_cast<key>(number)));
            now.require(container->erase(static_cast<key>(number / 2)) == 1);
            container->insert(make(static_cast<key>(number / 2)));
        }
        return number;
    });
}

template <class Container>
void use_set(const turn &now)
{
    use_associative<Container>(now, [](auto key) { return key; });
}

template <class Container>
void use_map(const turn &now)
{
    use_associative<Container>(now,
                               [](auto key) { return typename Container::value_type(key, key); });
}

/* It owns memory, so that a destructor that does not run shows as a leak. */
struct pointee {
    explicit pointee(const shm::heap &heap) : rounds(heap.get_allocator()) {}

    friend void intrusive_ptr_add_ref(const shm::offset_ptr<pointee> &object) { object->owners++; }
    friend void intrusive_ptr_release(const shm::offset_ptr<pointee> &object)
    {
        if (--object->owners == 0)
            shm::deleter<pointee>()(object);
    }

    std::vector<int, in_heap<int>> rounds;
    int owners = 0;
};

template <class Pointer, class... Arguments>
void use_pointer(const turn &now, const Arguments &...arguments)
{
    if (now.round == 0) {
        const shm::offset_ptr<pointee> object = now.heap.get(now.heap.construct<pointee>(now.heap));
        now.heap.construct_named<Pointer>(now.name, object, arguments...);
    }
    Pointer &pointer = *now.heap.find<Pointer>(now.name);
    now.require(static_cast<int>(pointer->rounds.size()) == now.round);
    (*pointer).rounds.push_back(now.round);
    if (now.round == last_round)
        now.heap.destroy<Pointer>(now.name);
}

#endif
