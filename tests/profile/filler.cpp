/* Fills containers from functions of its own, and leaves them in the heap. */
#include <shm/shm.hpp>

#include <boost/container/map.hpp>
#include <vector>

using table =
    boost::container::map<int, int, std::less<>, shm::allocator<std::pair<const int, int>>>;
using numbers = std::vector<long, shm::allocator<long>>;

constexpr int count = 50000;

namespace ledger
{

template <class Table>
__attribute__((noinline)) std::size_t fill_accounts(Table &accounts)
{
    for (int i = 0; i < count; i++)
        accounts[i] = i;
    return accounts.size();
}

/* With two uses, the compiler keeps the vector's growth in a function apart. */
__attribute__((noinline)) void fill_history(numbers &history)
{
    for (long i = 0; i < count; i++) {
        history.push_back(i);
        history.push_back(i);
    }
}

} // namespace ledger

int main()
try {
    shm::heap heap = shm::heap::attach();
    ledger::fill_history(heap.find_or_construct<numbers>("history", heap.get_allocator()));
    return ledger::fill_accounts(heap.find_or_construct<table>("map", heap.get_allocator())) == 0;
} catch (const std::exception &) {
    return 1;
}
