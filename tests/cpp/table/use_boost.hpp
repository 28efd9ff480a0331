/* Adds Boost to use.hpp. It is apart because most of the time to compile is here. */
#ifndef TESTS_CPP_TABLE_USE_BOOST_HPP
#define TESTS_CPP_TABLE_USE_BOOST_HPP

#include "tests/cpp/table/use.hpp"

#include <boost/circular_buffer.hpp>
#include <boost/container/deque.hpp>
#include <boost/container/flat_map.hpp>
#include <boost/container/flat_set.hpp>
#include <boost/container/list.hpp>
#include <boost/container/map.hpp>
#include <boost/container/set.hpp>
#include <boost/container/slist.hpp>
#include <boost/container/small_vector.hpp>
#include <boost/container/stable_vector.hpp>
#include <boost/container/string.hpp>
#include <boost/container/vector.hpp>
#include <boost/interprocess/smart_ptr/intrusive_ptr.hpp>
#include <boost/interprocess/smart_ptr/scoped_ptr.hpp>
#include <boost/interprocess/smart_ptr/shared_ptr.hpp>
#include <boost/interprocess/smart_ptr/unique_ptr.hpp>
#include <boost/interprocess/smart_ptr/weak_ptr.hpp>
#include <boost/multi_index/identity.hpp>
#include <boost/multi_index/ordered_index.hpp>
#include <boost/multi_index_container.hpp>
#include <boost/unordered_map.hpp>
#include <boost/unordered_set.hpp>

using shared = boost::interprocess::shared_ptr<pointee, in_heap<void>, shm::deleter<pointee>>;
using weak = boost::interprocess::weak_ptr<pointee, in_heap<void>, shm::deleter<pointee>>;

inline void use_shared(const turn &now)
{
    use_pointer<shared>(now, now.heap.get_allocator(), shm::deleter<pointee>());
}

inline void use_weak(const turn &now)
{
    const turn owner = {now.heap, now.round, "the owner of the weak_ptr"};
    use_shared(owner);
    if (now.round == 0)
        now.heap.construct_named<weak>(now.name, *now.heap.find<shared>(owner.name));
    const shared locked = now.heap.find<weak>(now.name)->lock();
    if (now.round == last_round)
        now.require(!locked && now.heap.destroy<weak>(now.name));
    else
        now.require(locked.use_count() == 2 && locked->rounds.back() == now.round);
}

#endif
