/* shm::array, whose length is chosen when it is made, and how objects are sized and constructed.
 *
 * An array is one object: a header and then the elements. The header is stored in heaps, so it
 * cannot change. Nothing in it is believed until it has been compared with the object's size. */
#ifndef SHM_ARRAY_HPP
#define SHM_ARRAY_HPP

#include <shm/error.hpp>

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <limits>
#include <new>
#include <stdexcept>
#include <type_traits>
#include <utility>

namespace shm
{

template <class T>
class link;

namespace detail
{

template <class T, class = void>
inline constexpr std::size_t links_of = 0;
template <class T>
inline constexpr std::size_t links_of<T, std::void_t<decltype(T::shm_links)>> = T::shm_links;

template <class T>
inline constexpr bool is_link = false;
template <class T>
inline constexpr bool is_link<link<T>> = true;

/* Aggregates take braces until C++20. */
template <class T, class... Arguments>
T *construct_at(void *place, Arguments &&...arguments)
{
    static_assert(!std::is_polymorphic_v<T>, "a vtable pointer is valid in one process only");
    static_assert(!std::is_array_v<T>, "use shm::array or std::array");
    if constexpr (std::is_constructible_v<T, Arguments...>)
        return ::new (place) T(std::forward<Arguments>(arguments)...);
    else
        return ::new (place) T{std::forward<Arguments>(arguments)...};
}

/* The size of a T with `count` elements after it. It is a multiple of T's alignment, because the
 * heap aligns an object by its size. */
template <class T>
std::size_t size_with_tail(std::size_t count, std::size_t element_size)
{
    if (count > (std::numeric_limits<std::size_t>::max() - sizeof(T) - alignof(T)) / element_size)
        throw std::bad_array_new_length();
    return (sizeof(T) + count * element_size + alignof(T) - 1) / alignof(T) * alignof(T);
}

/* A negative count becomes one that is too large. */
template <class Count>
std::size_t as_count(Count count) noexcept
{
    static_assert(std::is_integral_v<Count> || std::is_enum_v<Count>,
                  "the first argument of an array is its length");
    return static_cast<std::size_t>(count);
}

/* How a heap makes a T from a call's arguments. Types of variable size specialize it. */
template <class T>
struct shape {
    static constexpr bool is_array = false;
    static constexpr bool is_variable = false;
    static constexpr bool has_links = links_of<T> != 0;
    static constexpr bool is_collectable = std::is_trivially_destructible_v<T>;

    template <class... Arguments>
    static std::size_t size(const Arguments &...) noexcept
    {
        return sizeof(T);
    }

    template <class... Arguments>
    static std::size_t links(const Arguments &...) noexcept
    {
        return links_of<T>;
    }

    template <class... Arguments>
    static void construct(void *place, Arguments &&...arguments)
    {
        detail::construct_at<T>(place, std::forward<Arguments>(arguments)...);
    }
};

template <class T>
using shape_of = shape<std::remove_cv_t<T>>;

struct array_header {
    static constexpr std::uint64_t live = 0xA55A'7272'616D'68F3;

    std::uint64_t tag; /* `live` from the end of construction to the start of destruction */
    std::uint64_t element_size;
    std::uint64_t length;
};

/* The header of a live object of `usable` bytes, or null if that is not an array. Its owner may be
 * writing to it if it is not, hence the atomic load. */
inline const array_header *header_of(const void *object, std::size_t usable) noexcept
{
    const auto *header = static_cast<const array_header *>(object);
    return usable >= sizeof *header &&
                   __atomic_load_n(&header->tag, __ATOMIC_RELAXED) == array_header::live
               ? header
               : nullptr;
}

} // namespace detail

/* Only a heap makes one: pass the length, and then the arguments of every element's constructor.
 *
 *     auto &counts = heap.find_or_construct<shm::array<long>>("counts", 1000, -1); */
template <class T>
class alignas(std::max(alignof(T), alignof(detail::array_header))) array
{
    static_assert(!detail::is_link<T> && detail::links_of<T> == 0,
                  "the collector sees no links in a shm::array: use shm::link_array");

public:
    using value_type = T;

    array(const array &) = delete;
    array &operator=(const array &) = delete;

    ~array()
    {
        /* Atomic, so that it is not dropped as dead: the memory's next object is not an array. */
        __atomic_store_n(&header_.tag, 0, __ATOMIC_RELAXED);
        if constexpr (!std::is_trivially_destructible_v<T>) {
            for (std::size_t left = size(); left > 0; left--)
                data()[left - 1].~T();
        }
    }

    std::size_t size() const noexcept { return header_.length; }
    bool empty() const noexcept { return size() == 0; }

    T *data() noexcept { return reinterpret_cast<T *>(this + 1); }
    const T *data() const noexcept { return reinterpret_cast<const T *>(this + 1); }
    T *begin() noexcept { return data(); }
    const T *begin() const noexcept { return data(); }
    T *end() noexcept { return data() + size(); }
    const T *end() const noexcept { return data() + size(); }

    T &operator[](std::size_t index) noexcept { return data()[index]; }
    const T &operator[](std::size_t index) const noexcept { return data()[index]; }
    T &at(std::size_t index) { return data()[checked(index)]; }
    const T &at(std::size_t index) const { return data()[checked(index)]; }

private:
    friend struct detail::shape<array>;

    explicit array(detail::array_header header) noexcept : header_(header) {}

    std::size_t checked(std::size_t index) const
    {
        if (index >= size())
            throw std::out_of_range("the index is past the end of the shm::array");
        return index;
    }

    detail::array_header header_;
};

namespace detail
{

template <class T>
struct shape<array<T>> {
    static constexpr bool is_array = true;
    static constexpr bool is_variable = true;
    static constexpr bool has_links = false;
    static constexpr bool is_collectable = std::is_trivially_destructible_v<T>;

    template <class Count, class... Arguments>
    static std::size_t size(Count count, const Arguments &...)
    {
        return size_with_tail<array<T>>(as_count(count), sizeof(T));
    }

    template <class... Arguments>
    static std::size_t links(const Arguments &...) noexcept
    {
        return 0;
    }

    /* No argument is moved from, since every element needs it. */
    template <class Count, class... Arguments>
    static void construct(void *place, Count count, Arguments &&...arguments)
    {
        auto *made = ::new (place) array<T>(array_header{0, sizeof(T), 0});
        auto *elements = const_cast<std::remove_cv_t<T> *>(made->data());
        std::size_t done = 0;
        try {
            for (; done < as_count(count); done++)
                detail::construct_at<T>(elements + done, arguments...);
        } catch (...) {
            made->header_.length = done;
            made->~array();
            throw;
        }
        made->header_.length = done;
        made->header_.tag = array_header::live; /* a root, link or channel publishes it */
    }

    static void check(const void *object, std::size_t usable)
    {
        const array_header *header = header_of(object, usable);
        if (!header)
            throw error(EINVAL, "the object is not a shm::array: ask for the type that made it");
        if (header->element_size != sizeof(T))
            throw error(EINVAL, "the array's elements have another size than the type asked for");
        if (usable < sizeof(array<T>) || header->length > (usable - sizeof(array<T>)) / sizeof(T))
            throw error(EINVAL, "the array's length has been overwritten: it exceeds the object");
    }
};

} // namespace detail
} // namespace shm

#endif
