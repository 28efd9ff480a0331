/* The allocator and its pointer, under Boost.Container. */
#include "tests/cpp/support.hpp"

#include <algorithm>
#include <boost/container/deque.hpp>
#include <boost/container/list.hpp>
#include <boost/container/map.hpp>
#include <boost/container/string.hpp>
#include <boost/container/vector.hpp>
#include <map>
#include <string>
#include <string_view>
#include <vector>

namespace bc = boost::container;
using text = bc::basic_string<char, std::char_traits<char>, shm::allocator<char>>;
using numbers = bc::vector<int, shm::allocator<int>>;
using texts = bc::map<int, text, std::less<>, shm::allocator<std::pair<const int, text>>>;

static void change_both(texts &shared, std::map<int, std::string> &model, struct random *random)
{
    const int key = static_cast<int>(random_below(random, 200));
    const size_t length = random_below(random, 40);
    const char letter = static_cast<char>('a' + random_below(random, 26));
    if (length % 4 == 0) {
        require_eq(shared.erase(key), model.erase(key));
        return;
    }
    text &value = shared.try_emplace(key, shared.get_allocator()).first->second;
    if (length % 4 == 1) {
        value = text(length, letter, shared.get_allocator());
        value.shrink_to_fit();
        model[key].assign(length, letter);
    } else {
        value.append(length, letter);
        model[key].append(length, letter);
    }
}

START_TEST(a_map_changed_through_two_mappings_matches_a_model)
{
    const shm::heap heap = start_heap();
    const shm::heap elsewhere = shm::heap::attach();
    texts *views[] = {&heap.find_or_construct<texts>("texts", heap.get_allocator()),
                      elsewhere.find<texts>("texts")};
    require(views[0] != views[1]);
    std::map<int, std::string> model;
    struct random random = random_stream(0);
    for (int step = 0; step < 20000; step++)
        change_both(*views[random_below(&random, 2)], model, &random);
    for (const texts *view : views) {
        require_eq(view->size(), model.size());
        for (const auto &[key, value] : *view)
            require(std::string_view(value.data(), value.size()) == model.at(key));
    }
    require(elsewhere.destroy<texts>("texts"));
    require_eq(live_objects(heap), 0);
    require_eq(heap.stats().bad_frees, 0);
}
END_TEST

template <class Sequence>
static void require_works_elsewhere(const shm::heap &heap, const shm::heap &elsewhere)
{
    const shm::ref<Sequence> sequence = heap.construct<Sequence>(heap.get_allocator());
    for (int value = 0; value < 1000; value++)
        (value % 2 ? heap : elsewhere).get(sequence)->push_back(value);
    Sequence copy = *elsewhere.get(sequence);
    heap.destroy(sequence);
    std::reverse(copy.begin(), copy.end());
    int expected = 1000;
    for (int value : copy)
        require_eq(value, --expected);
    require_eq(expected, 0);
}

START_TEST(sequences_work_at_another_address)
{
    const shm::heap heap = start_heap();
    const shm::heap elsewhere = shm::heap::attach();
    require_works_elsewhere<numbers>(heap, elsewhere);
    require_works_elsewhere<bc::deque<int, shm::allocator<int>>>(heap, elsewhere);
    require_works_elsewhere<bc::list<int, shm::allocator<int>>>(heap, elsewhere);
    require_works_elsewhere<std::vector<int, shm::allocator<int>>>(heap, elsewhere);
    require_eq(live_objects(heap), 0);
}
END_TEST

START_TEST(a_move_between_heaps_copies_the_elements)
{
    const shm::heap heap = start_heap();
    const shm::heap other = shm::heap::attach("other", SHM_ATTACH_CREATE);
    numbers target(heap.get_allocator());
    target = numbers({1, 2, 3}, other.get_allocator());
    require(heap.ref_of(target.data()) && target.back() == 3);
    require_eq(live_objects(other), 0);
}
END_TEST

START_TEST(a_full_heap_throws_bad_alloc_and_keeps_the_container)
{
    const shm::heap heap = start_heap();
    numbers values({7}, heap.get_allocator());
    require(throws<std::bad_alloc>([&] { values.resize(GIB); }));
    try {
        values.resize(GIB);
    } catch (const shm::bad_alloc &failure) {
        require_eq(failure.shortage(), SHM_SHORTAGE_FULL);
    }
    require_eq(heap.reachable_bytes(), 0);
    require(throws<std::bad_alloc>([&] { heap.get_allocator<int>().allocate(SIZE_MAX / 2); }));
    require(values.size() == 1 && values[0] == 7);
}
END_TEST

START_TEST(an_offset_ptr_behaves_as_a_pointer)
{
    int values[] = {3, 1, 2};
    shm::offset_ptr<int> first = values;
    const shm::offset_ptr<const int> last = first + 3;
    std::sort(first, first + 3);
    require(values[0] == 1 && first[2] == 3 && last - first == 3 && first < last);
    require(*first++ == 1 && *first == 2 && first == &values[1]);
    const shm::offset_ptr<void> untyped = first;
    require(static_cast<shm::offset_ptr<int>>(untyped) == first);
    first = nullptr;
    require(!first && first == nullptr && !shm::offset_ptr<const int>(first).get());
    shm::offset_ptr<void> itself;
    itself = static_cast<void *>(&itself);
    require(itself && itself.get() == &itself);
}
END_TEST

int main()
{
    return run_all("C++ containers", a_map_changed_through_two_mappings_matches_a_model,
                   sequences_work_at_another_address, a_move_between_heaps_copies_the_elements,
                   a_full_heap_throws_bad_alloc_and_keeps_the_container,
                   an_offset_ptr_behaves_as_a_pointer);
}
