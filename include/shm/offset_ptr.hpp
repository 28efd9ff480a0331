/* shm::offset_ptr, a pointer that is valid at whatever address a process maps the heap.
 *
 * It stores the distance from itself to its target, so in the heap it may point only into the same
 * heap. Copy it by assignment: memcpy and shm_realloc would change where it points. */
#ifndef SHM_OFFSET_PTR_HPP
#define SHM_OFFSET_PTR_HPP

#include <cstddef>
#include <cstdint>
#include <iterator>
#include <memory>
#include <type_traits>
#include <utility>

namespace shm
{

template <class T>
class offset_ptr;

namespace detail
{

/* What an offset_ptr<void> refers to. Boost declares parameters of a pointer's `reference`. */
struct no_object {
};

template <class From, class To>
inline constexpr bool adds_inner_const = false;
template <class T>
inline constexpr bool adds_inner_const<offset_ptr<T>, const offset_ptr<const T>> = true;

} // namespace detail

template <class T>
class offset_ptr
{
    template <class U>
    using if_implicit = std::enable_if_t<std::is_convertible_v<U *, T *>, int>;
    template <class U>
    using if_explicit = std::enable_if_t<!std::is_convertible_v<U *, T *>,
                                         decltype(static_cast<T *>(std::declval<U *>()))>;

public:
    using element_type = T;
    using value_type = std::remove_cv_t<T>;
    using difference_type = std::ptrdiff_t;
    using pointer = offset_ptr;
    using reference = std::conditional_t<std::is_void_v<T>, detail::no_object, T> &;
    using iterator_category = std::random_access_iterator_tag;
    template <class U>
    using rebind = offset_ptr<U>;

    offset_ptr() noexcept = default;
    offset_ptr(std::nullptr_t) noexcept {}
    offset_ptr(const offset_ptr &other) noexcept { point_at(other.get()); }

    /* From T *, and from anything that converts to it. */
    template <class U, if_implicit<U> = 0>
    offset_ptr(U *target) noexcept
    {
        point_at(target);
    }

    template <class U, if_implicit<U> = 0>
    offset_ptr(const offset_ptr<U> &other) noexcept
    {
        point_at(other.get());
    }

    /* As U *const * converts to const U *const *. libc++'s deque needs it. */
    template <class U,
              std::enable_if_t<detail::adds_inner_const<std::remove_const_t<U>, T>, long> = 0>
    offset_ptr(const offset_ptr<U> &other) noexcept
    {
        point_at(reinterpret_cast<T *>(other.get()));
    }

    /* For static_cast: from void, or from a base class. */
    template <class U, if_explicit<U> = nullptr>
    explicit offset_ptr(const offset_ptr<U> &other) noexcept
    {
        point_at(static_cast<T *>(other.get()));
    }

    offset_ptr &operator=(const offset_ptr &other) noexcept
    {
        if (this != &other)
            point_at(other.get());
        return *this;
    }

    template <class U = T>
    static offset_ptr pointer_to(std::enable_if_t<!std::is_void_v<U>, U> &target) noexcept
    {
        return std::addressof(target);
    }

    T *get() const noexcept
    {
        const std::uintptr_t distance = read(distance_);
        return distance == null_distance ? nullptr
                                         : reinterpret_cast<T *>(opaque(self() + distance));
    }

    explicit operator bool() const noexcept { return read(distance_) != null_distance; }
    T *operator->() const noexcept { return get(); }
    reference operator*() const noexcept { return *get(); }
    reference operator[](difference_type index) const noexcept { return get()[index]; }

    offset_ptr &operator+=(difference_type count) noexcept { return *this = get() + count; }
    offset_ptr &operator-=(difference_type count) noexcept { return *this = get() - count; }
    offset_ptr &operator++() noexcept { return *this += 1; }
    offset_ptr &operator--() noexcept { return *this -= 1; }
    /* NOLINTBEGIN(cert-dcl21-cpp): C++20 wants an iterator's result not to be const */
    offset_ptr operator++(int) noexcept { return std::exchange(*this, get() + 1); }
    offset_ptr operator--(int) noexcept { return std::exchange(*this, get() - 1); }
    /* NOLINTEND(cert-dcl21-cpp) */
    offset_ptr operator+(difference_type count) const noexcept { return get() + count; }
    offset_ptr operator-(difference_type count) const noexcept { return get() - count; }

    friend offset_ptr operator+(difference_type count, const offset_ptr &start) noexcept
    {
        return start + count;
    }

    /* As friends that are not templates, these accept nullptr, T * and added const. */
    friend difference_type operator-(const offset_ptr &left, const offset_ptr &right) noexcept
    {
        return left.get() - right.get();
    }
    friend bool operator==(const offset_ptr &left, const offset_ptr &right) noexcept
    {
        return left.get() == right.get();
    }
    friend bool operator<(const offset_ptr &left, const offset_ptr &right) noexcept
    {
        return left.get() < right.get();
    }
    friend bool operator!=(const offset_ptr &left, const offset_ptr &right) noexcept
    {
        return !(left == right);
    }
    friend bool operator>(const offset_ptr &left, const offset_ptr &right) noexcept
    {
        return right < left;
    }
    friend bool operator<=(const offset_ptr &left, const offset_ptr &right) noexcept
    {
        return !(right < left);
    }
    friend bool operator>=(const offset_ptr &left, const offset_ptr &right) noexcept
    {
        return !(left < right);
    }

private:
    /* A list's head points at itself, so 0 is a real distance. 1 is inside the pointer. */
    static constexpr std::uintptr_t null_distance = 1;

    std::uintptr_t self() const noexcept { return reinterpret_cast<std::uintptr_t>(this); }

    /* As a plain word, since it may have been written as an offset_ptr with less const. */
    static std::uintptr_t read(const std::uintptr_t &word) noexcept { return word; }

    /* Hides how an address was computed. An optimizer that saw it derived from `this` could assume
     * that it points into the same object, and drop or reorder accesses to the target. */
    static std::uintptr_t opaque(std::uintptr_t address) noexcept
    {
        __asm__("" : "+r"(address));
        return address;
    }

    void point_at(T *target) noexcept
    {
        distance_ =
            target ? opaque(reinterpret_cast<std::uintptr_t>(target)) - self() : null_distance;
    }

    std::uintptr_t distance_ = null_distance;
};

} // namespace shm

#endif
