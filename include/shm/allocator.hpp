/* shm::allocator and shm::deleter, by which containers and smart pointers own manual objects.
 *
 * The allocator is stored with its container, where a handle would mean nothing to other processes.
 * So it keeps a self-relative pointer into the heap, from which each process finds its own. */
#ifndef SHM_ALLOCATOR_HPP
#define SHM_ALLOCATOR_HPP

#include <shm/error.hpp>
#include <shm/offset_ptr.hpp>
#include <shm/refusals.hpp>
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

/* The profile gets two frames. If this is inlined, they are a container's and its user's. */
inline void *allocate_bytes(shm_heap *heap, std::size_t size, std::size_t alignment)
{
    const shm_ref object = alignment <= natural_alignment
                               ? shm_alloc_from(heap, size, __builtin_return_address(0))
                               : shm_alloc_aligned(heap, size, alignment);
    return shm_ptr(heap, non_null(object));
}

template <class T>
T *allocate(shm_heap *heap, std::size_t count)
{
    if (count > std::numeric_limits<std::size_t>::max() / sizeof(T))
        throw std::bad_array_new_length();
    return static_cast<T *>(allocate_bytes(heap, count * sizeof(T), alignof(T)));
}

} // namespace detail

template <class T = void>
class allocator
{
    static_assert(detail::may_allocate<T>());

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

/* Destroys what heap::construct made. It finds the heap from the object's address, so it is empty
 * and a smart pointer that has it may lie in the heap. */
template <class T>
struct deleter {
    using pointer = offset_ptr<T>;

    /* Anything in a heap but a live manual object is left alone, and counted in bad_frees. */
    void operator()(const pointer &object) const noexcept
    {
        shm_heap *heap = object ? shm_heap_of(object.get()) : nullptr;
        if (!heap)
            return;
        const shm_ref offset = shm_ref_of(heap, object.get());
        if (shm_lifetime_of(heap, offset) == SHM_LIFETIME_MANUAL)
            object->~T();
        shm_free(heap, offset);
    }
};

} // namespace shm

#endif
