/* Stops containers that would store plain pointers in the heap from compiling with shm::allocator.
 *
 * Most are known by the node type to which they rebind the allocator. That also sees through
 * adaptors, and lets in a later library whose nodes do use the allocator's pointer, since those are
 * other types. Nodes are matched by name, because they are private to their library. */
#ifndef SHM_REFUSALS_HPP
#define SHM_REFUSALS_HPP

#include <string>
#include <string_view>
#include <vector>

namespace shm
{

template <class T>
class allocator;

namespace detail
{

/* Whether T's name begins with `prefix`, and it is declared somewhere within `scope`. */
template <class T>
constexpr bool is_named(std::string_view scope, std::string_view prefix)
{
    std::string_view name = __PRETTY_FUNCTION__;
    name.remove_prefix(name.find("T = ") + 4);
    name = name.substr(0, name.find_first_of("<;]"));
    return name.substr(0, scope.size()) == scope &&
           name.substr(name.rfind(':') + 1, prefix.size()) == prefix;
}

#define SHM_REFUSE(condition, what, instead)                                                       \
    static_assert(!(condition), what " would store pointers that are valid in one process only: "  \
                                     "use " instead)

/* True, if it compiles. T may be incomplete. */
template <class T>
constexpr bool may_allocate()
{
    SHM_REFUSE(is_named<T>("std::", "_Hash_node"), "libstdc++'s unordered containers",
               "boost::unordered_map, boost::unordered_set, boost::unordered_multimap or "
               "boost::unordered_multiset");
    SHM_REFUSE(is_named<T>("std::", "_Rb_tree_node"), "libstdc++'s maps and sets",
               "boost::container::map, boost::container::set, boost::container::multimap or "
               "boost::container::multiset");
    SHM_REFUSE(is_named<T>("std::", "_List_node"), "libstdc++'s list", "boost::container::list");
    SHM_REFUSE(is_named<T>("std::", "_Fwd_list_node"), "libstdc++'s forward_list",
               "boost::container::slist");
    SHM_REFUSE(is_named<T>("std::", "_Sp_counted_") || is_named<T>("std::", "__shared_ptr_") ||
                   is_named<T>("boost::detail::", "sp_counted_impl_"),
               "this shared_ptr", "boost::interprocess::shared_ptr");
    return true;
}

/* The rest never rebind to a type of their own, so they are specialized. */
template <class T, class Adaptor = void>
struct refused_bit_vector {
    SHM_REFUSE(sizeof(T) != 0, "libstdc++'s vector<bool>", "boost::container::vector");
};

template <class T>
struct refused_string {
    static_assert(sizeof(T) == 0, "std::basic_string cannot store the pointer of shm::allocator: "
                                  "use boost::container::basic_string");
};

#undef SHM_REFUSE

} // namespace detail
} // namespace shm

/* NOLINTBEGIN(cert-dcl58-cpp): a program may specialize these for its own types */
namespace std
{

#ifdef __GLIBCXX__
template <class T>
class vector<bool, shm::allocator<T>> : shm::detail::refused_bit_vector<T>
{
};

template <template <class...> class Adaptor, class T, class... Inner>
class vector<bool, Adaptor<shm::allocator<T>, Inner...>>
    : shm::detail::refused_bit_vector<T, Adaptor<shm::allocator<T>>>
{
};
#endif

template <class Char, class Traits>
class basic_string<Char, Traits, shm::allocator<Char>> : shm::detail::refused_string<Char>
{
};

template <class Char, class Traits, template <class...> class Adaptor, class... Inner>
class basic_string<Char, Traits, Adaptor<shm::allocator<Char>, Inner...>>
    : shm::detail::refused_string<Char>
{
};

} // namespace std
/* NOLINTEND(cert-dcl58-cpp) */

#endif
