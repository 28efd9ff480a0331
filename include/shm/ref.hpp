/* Typed references, and the holds and sections that keep collected objects alive.
 *
 * A hold or a section shares ownership of the attachment, so either may outlive its shm::heap. */
#ifndef SHM_REF_HPP
#define SHM_REF_HPP

#include <shm/array.hpp>
#include <shm/error.hpp>
#include <shm/shm.h>

#include <array>
#include <cstddef>
#include <memory>
#include <string>
#include <type_traits>
#include <utility>

namespace shm
{

class heap;

/* A shm_ref that knows its type. It owns nothing, means the same in every process, and may be
 * stored or copied anywhere. heap::get gives its address. */
template <class T>
class ref
{
public:
    constexpr ref() noexcept = default;
    constexpr ref(std::nullptr_t) noexcept {}
    constexpr explicit ref(shm_ref offset) noexcept : offset_(offset) {}

    constexpr shm_ref offset() const noexcept { return offset_; }
    constexpr explicit operator bool() const noexcept { return offset_ != 0; }

    friend constexpr bool operator==(ref left, ref right) noexcept
    {
        return left.offset_ == right.offset_;
    }
    friend constexpr bool operator!=(ref left, ref right) noexcept { return !(left == right); }

private:
    shm_ref offset_ = 0;
};

/* A member that keeps another object alive: a reference word. A type declares its links first and
 * counts them in `static constexpr std::size_t shm_links`. They start null, and are used through
 * heap::store, heap::compare_and_store and section::load. */
template <class T>
class link
{
public:
    link() noexcept = default;
    link(const link &) = delete;
    link &operator=(const link &) = delete;

private:
    [[maybe_unused]] shm_ref word_ = 0;
};

/* A collected object that is only links, as many as heap::make was asked for. They are used as
 * other links are, with an index in place of a member. */
template <class T>
class link_array
{
public:
    link_array() = delete;
    link_array(const link_array &) = delete;
    link_array &operator=(const link_array &) = delete;

    std::size_t size() const noexcept
    {
        shm_heap *heap = shm_heap_of(this);
        return shm_nrefs(heap, shm_ref_of(heap, this));
    }

private:
    link<T> first_;
};

namespace detail
{

using attachment = std::shared_ptr<shm_heap>;

template <class T>
struct shape<link_array<T>> {
    static constexpr bool is_array = false;
    static constexpr bool is_variable = true;
    static constexpr bool has_links = true;
    static constexpr bool is_collectable = true;

    template <class Count>
    static std::size_t size(Count count)
    {
        return size_with_tail<link<T>>(count ? as_count(count) - 1 : 0, sizeof(link<T>));
    }

    template <class Count>
    static std::size_t links(Count count) noexcept
    {
        return as_count(count);
    }

    /* A new object's links are null already. */
    template <class Count>
    static void construct(void * /*place*/, Count /*count*/) noexcept
    {
    }
};

/* Describes a member that is an array of links. */
template <class Member>
struct link_member {
};
template <class T, std::size_t Length>
struct link_member<link<T>[Length]> {
    using target = ref<T>;
    static constexpr std::size_t length = Length;
};
template <class T, std::size_t Length>
struct link_member<std::array<link<T>, Length>> : link_member<link<T>[Length]> {};

template <class Member>
using target_of = typename link_member<Member>::target;

/* Keeps a parameter out of deduction, so that its argument may convert. */
template <class T>
using converted = std::common_type_t<T>;

template <class T>
T *address(shm_heap *heap, ref<T> object) noexcept
{
    return static_cast<T *>(shm_ptr(heap, object.offset()));
}

template <class Owner, class Member>
std::size_t link_index(shm_heap *heap, ref<Owner> object, Member Owner::*member)
{
    if (!object)
        throw error(EINVAL, "a null reference has no links");
    const Owner *owner = address(heap, object);
    const auto *start = reinterpret_cast<const char *>(owner);
    const auto *word = reinterpret_cast<const char *>(&(owner->*member));
    return static_cast<std::size_t>(word - start) / sizeof(shm_ref);
}

template <class Owner, class Member>
std::size_t link_index(shm_heap *heap, ref<Owner> object, Member Owner::*member, std::size_t index)
{
    if (index >= link_member<Member>::length)
        throw error(EINVAL, "the index is past the end of the array of links");
    return link_index(heap, object, member) + index;
}

/* 0 if there is no such root. */
inline shm_ref root(shm_heap *heap, const std::string &name)
{
    const shm_ref object = shm_root_get(heap, c_name(name));
    unless_refused(object != 0, ENOENT);
    return object;
}

/* Leaves `object` alone if it is null or could be a T, and throws otherwise. */
template <class T>
ref<T> checked_as(shm_heap *heap, shm_ref object)
{
    if constexpr (!std::is_void_v<T>) {
        if (object && shm_lifetime_of(heap, object) != SHM_LIFETIME_REGION &&
            shm_usable_size(heap, object) < sizeof(T))
            throw error(EINVAL, "the object was freed, or is smaller than the type asked for");
        if constexpr (shape_of<T>::is_array) {
            if (object)
                shape_of<T>::check(shm_ptr(heap, object), shm_usable_size(heap, object));
        }
    }
    return ref<T>(object);
}

} // namespace detail

/* A hold on a collected object, used like a std::shared_ptr. It belongs to this process, so keep
 * it out of the heap. A fork child's copy is a hold of the child's. */
template <class T>
class held
{
public:
    held() noexcept = default;

    held(const held &other) : attachment_(other.attachment_), object_(other.object_)
    {
        if (object_)
            detail::check(shm_hold(attachment_.get(), object_.offset()));
    }

    held(held &&other) noexcept
        : attachment_(std::move(other.attachment_)), object_(std::exchange(other.object_, nullptr))
    {
    }

    held &operator=(held other) noexcept
    {
        std::swap(attachment_, other.attachment_);
        std::swap(object_, other.object_);
        return *this;
    }

    ~held()
    {
        if (object_)
            shm_release(attachment_.get(), object_.offset());
    }

    void reset() noexcept { *this = held(); }

    T *get() const noexcept { return detail::address(attachment_.get(), object_); }
    T *operator->() const noexcept { return get(); }
    std::add_lvalue_reference_t<T> operator*() const noexcept { return *get(); }
    explicit operator bool() const noexcept { return static_cast<bool>(object_); }

    /* Valid while something keeps the object alive. */
    shm::ref<T> ref() const noexcept { return object_; }
    operator shm::ref<T>() const noexcept { return object_; }

private:
    friend class heap;
    template <class U>
    friend class channel;
    template <class Key, class Value>
    friend class map;

    held(detail::attachment attachment, shm::ref<T> object) noexcept
        : attachment_(std::move(attachment)), object_(object)
    {
    }

    /* Takes over the hold that came with `object`, which may be null. */
    static held adopt(const detail::attachment &attachment, shm_ref object)
    {
        if (!object)
            return held();
        const shm_lifetime lifetime = shm_lifetime_of(attachment.get(), object);
        if (lifetime != SHM_LIFETIME_COLLECTED && lifetime != SHM_LIFETIME_CHANNEL)
            throw error(EINVAL, "only a collected object can be held: use a ref for this one");
        held result(attachment, shm::ref<T>(object));
        detail::checked_as<T>(attachment.get(), object);
        return result;
    }

    detail::attachment attachment_;
    shm::ref<T> object_;
};

/* An open section, made by heap::enter. What it loads stays valid until it ends. It belongs to the
 * thread that opened it, and so cannot be moved. */
class [[nodiscard]] section
{
public:
    section(const section &) = delete;
    section &operator=(const section &) = delete;
    ~section() { shm_leave(attachment_.get()); }

    /* The object under a root; null if there is none. */
    template <class T>
    ref<T> root(const std::string &name) const
    {
        return detail::checked_as<T>(attachment_.get(), detail::root(attachment_.get(), name));
    }

    template <class Owner, class T>
    ref<T> load(detail::converted<ref<Owner>> object, link<T> Owner::*member) const
    {
        return ref<T>(
            load_word(object.offset(), detail::link_index(attachment_.get(), object, member)));
    }

    template <class Owner, class Links>
    detail::target_of<Links> load(detail::converted<ref<Owner>> object, Links Owner::*member,
                                  std::size_t index) const
    {
        return detail::target_of<Links>(load_word(
            object.offset(), detail::link_index(attachment_.get(), object, member, index)));
    }

    /* `links` is a ref or a held. */
    template <template <class> class Handle, class T>
    ref<T> load(const Handle<link_array<T>> &links, std::size_t index) const
    {
        return ref<T>(load_word(ref<link_array<T>>(links).offset(), index));
    }

private:
    friend class heap;

    explicit section(detail::attachment attachment) : attachment_(std::move(attachment))
    {
        detail::check(shm_enter(attachment_.get()));
    }

    shm_ref load_word(shm_ref object, std::size_t index) const
    {
        errno = 0;
        const shm_ref value = shm_load(attachment_.get(), object, index);
        detail::unless_refused(value != 0, 0);
        return value;
    }

    detail::attachment attachment_;
};

} // namespace shm

#endif
