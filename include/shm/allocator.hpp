/* shm::allocator, which puts a container's memory in a heap as manual objects.
 *
 * The allocator is stored with its container, where a handle would mean nothing to other processes.
 * So it keeps a self-relative pointer into the heap, from which each process finds its own. */
#ifndef SHM_ALLOCATOR_HPP
#define SHM_ALLOCATOR_HPP

#include <shm/error.hpp>
#include <shm/offset_ptr.hpp>
#include <shm/shm.h>

#include <cstddef>
#include <limits>
#include <new>
#include <utility>

namespace shm
{
namespace detail
{

/* The heap aligns a multiple of 16 bytes to 16, and a size is a multiple of its alignment. */
inline constexpr std::size_t natural_alignment = 16;

template <class T>
T *allocate(shm_heap *heap, std::size_t count)
{
    if (count > std::numeric_limits<std::size_t>::max() / sizeof(T))
        throw std::bad_array_new_length();
    const std::size_t size = count * sizeof(T);
    const shm_ref object = alignof(T) <= natural_alignment
                               ? shm_alloc(heap, size)
                               : shm_alloc_aligned(heap, size, alignof(T));
    return static_cast<T *>(shm_ptr(heap, non_null(object)));
}

} // namespace detail

template <class T = void>
class allocator
{
public:
    using value_type = T;
    using pointer = offset_ptr<T>;
    using const_pointer = offset_ptr<const T>;
    using void_pointer = offset_ptr<void>;
    using const_void_pointer = offset_ptr<const void>;
    using size_type = std::size_t;
    using difference_type = std::ptrdiff_t;

    template <class U>
    struct rebind {
        using other = allocator<U>;
    };

    explicit allocator(shm_heap *heap) noexcept : anchor_(shm_ptr(heap, anchor_ref)) {}

    template <class U>
    allocator(const allocator<U> &other) noexcept : anchor_(other.anchor_)
    {
    }

    pointer allocate(size_type count) const
    {
        return detail::allocate<T>(detail::non_null(shm_heap_of(anchor_.get())), count);
    }

    void deallocate(const pointer &object, size_type /*count*/) const noexcept
    {
        if (shm_heap *heap = shm_heap_of(anchor_.get()))
            shm_free(heap, shm_ref_of(heap, object.get()));
    }

    /* Equal for one mapping of one heap. Between others, containers copy where they would move. */
    template <class U>
    bool operator==(const allocator<U> &other) const noexcept
    {
        return anchor_ == other.anchor_;
    }

    template <class U>
    bool operator!=(const allocator<U> &other) const noexcept
    {
        return !(*this == other);
    }

    friend void swap(allocator &left, allocator &right) noexcept
    {
        std::swap(left.anchor_, right.anchor_);
    }

private:
    template <class U>
    friend class allocator;

    static constexpr shm_ref anchor_ref = 1; /* the lowest that is not null; never read */

    offset_ptr<void> anchor_;
};

} // namespace shm

#endif
