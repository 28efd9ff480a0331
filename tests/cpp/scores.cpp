/* Appends a score to a player's list in the heap, and prints every list: scores PLAYER SCORE */
#include <shm/shm.hpp>

#include <boost/container/map.hpp>
#include <boost/container/scoped_allocator.hpp>
#include <boost/container/string.hpp>
#include <boost/container/vector.hpp>
#include <iostream>

namespace bc = boost::container;
using name = bc::basic_string<char, std::char_traits<char>, shm::allocator<char>>;
using scores = bc::vector<int, shm::allocator<int>>;
using entry_allocator = bc::scoped_allocator_adaptor<shm::allocator<std::pair<const name, scores>>>;
using table = bc::map<name, scores, std::less<>, entry_allocator>;

int main(int argc, char **argv)
try {
    if (argc != 3)
        throw std::invalid_argument("usage: scores PLAYER SCORE");
    shm::heap heap = shm::heap::attach();
    table &players = heap.find_or_construct<table>("players", heap.get_allocator());
    players[name(argv[1], heap.get_allocator())].push_back(std::stoi(argv[2]));
    for (const auto &[player, list] : players) {
        std::cout << player << ':';
        for (int score : list)
            std::cout << ' ' << score;
        std::cout << '\n';
    }
} catch (const std::exception &error) {
    std::cerr << error.what() << '\n';
    return 1;
}
