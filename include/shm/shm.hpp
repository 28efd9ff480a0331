/* libshm for C++17: header only, over <shm/shm.h>, whose caveats all apply.
 *
 *     shm::heap heap = shm::heap::attach("jobs", SHM_ATTACH_CREATE);
 *     auto &served = heap.find_or_construct<std::atomic<long>>("served", 0);
 *
 * What lies in the heap must mean the same in every process: use shm::ref and shm::offset_ptr in
 * place of pointers and references, and no virtual functions. Failures throw shm::bad_alloc or
 * shm::error. Calls are thread-safe; your own objects need your own synchronization. */
#ifndef SHM_SHM_HPP
#define SHM_SHM_HPP

#include <shm/allocator.hpp>
#include <shm/array.hpp>
#include <shm/channel.hpp>
#include <shm/error.hpp>
#include <shm/offset_ptr.hpp>
#include <shm/ref.hpp>
#include <shm/shm.h>

#include <chrono>
#include <cstddef>
#include <memory>
#include <new>
#include <string>
#include <type_traits>
#include <utility>

namespace shm
{

/* An attachment. Copies share it, and it ends with the last heap, hold, section or channel that
 * uses it. Plain pointers, references and allocators are valid until then. */
class heap
{
public:
    /* As shm_attach. An empty name means $SHM_HEAP, else "default". */
    static heap attach(const std::string &name = {}, unsigned flags = 0)
    {
        return attach(name, flags, {});
    }

    /* As shm_attach_with: the options say how SHM_ATTACH_CREATE starts the broker. */
    static heap attach(const std::string &name, unsigned flags, const shm_attach_options &options)
    {
        shm_heap *handle = shm_attach_with(name.empty() ? nullptr : detail::c_name(name), flags,
                                           &options, sizeof options);
        return heap(detail::non_null(handle), flags);
    }

    /* No move: a copy is cheap, and leaves no heap without an attachment. */
    heap(const heap &) = default;
    heap &operator=(const heap &) = default;

    /* For the calls of <shm/shm.h>, other than shm_detach. */
    shm_heap *native_handle() const noexcept { return attachment_.get(); }

    template <class T = void>
    allocator<T> get_allocator() const noexcept
    {
        return allocator<T>(native_handle());
    }

    /* The address of a reference in this process; null gives null. */
    template <class T>
    T *get(ref<T> object) const noexcept
    {
        return detail::address(native_handle(), object);
    }

    /* The inverse of get; null for an address outside the heap. */
    template <class T>
    ref<T> ref_of(T *object) const noexcept
    {
        return ref<T>(shm_ref_of(native_handle(), object));
    }

    /* ---- Manual objects: they live until someone destroys them ---- */

    template <class T, class... Arguments>
    [[nodiscard]] ref<T> construct(Arguments &&...arguments) const
    {
        using shape = detail::shape_of<T>;
        static_assert(!shape::has_links, "only a collected object has links: use make");
        void *place =
            detail::allocate_bytes(native_handle(), shape::size(arguments...), alignof(T));
        try {
            shape::construct(place, std::forward<Arguments>(arguments)...);
        } catch (...) {
            shm_free(native_handle(), ref_of(place).offset());
            throw;
        }
        return ref_of(static_cast<T *>(place));
    }

    /* Null does nothing. Anything but a live manual object throws before its destructor runs. */
    template <class T>
    void destroy(ref<T> object) const
    {
        if (!object)
            return;
        if (readonly_)
            throw error(EROFS, "the heap is attached read-only: attach it without that flag");
        manual(object)->~T();
        detail::check(shm_free(native_handle(), object.offset()));
    }

    /* The manual object under a name; null if there is none. */
    template <class T>
    T *find(const std::string &name) const
    {
        for (shm_ref object = root(name); object;) {
            try {
                return manual(ref<T>(object));
            } catch (const error &) {
                /* It is no fault if another process destroyed it since the name was read. */
                const shm_ref stale = std::exchange(object, root(name));
                if (stale == object)
                    throw;
            }
        }
        return nullptr;
    }

    /* Finds the object, or constructs and then publishes it. No lock is held, so a process killed
     * here delays no one, and no one sees half an object. Of those who race, each may construct
     * one; all get the winner's, and the others are destroyed. */
    template <class T, class... Arguments>
    T &find_or_construct(const std::string &name, Arguments &&...arguments) const
    {
        if (T *found = find<T>(name))
            return *found;
        unpublished<T> mine(get(construct<T>(std::forward<Arguments>(arguments)...)));
        while (!swap_root(name, 0, ref_of(mine.get().get()).offset())) {
            if (T *found = find<T>(name))
                return *found;
        }
        return *mine.release();
    }

    /* As find_or_construct, but throws std::errc::file_exists if anything has the name. Of those
     * who race, one succeeds. */
    template <class T, class... Arguments>
    T &construct_named(const std::string &name, Arguments &&...arguments) const
    {
        if (!root(name)) {
            unpublished<T> mine(get(construct<T>(std::forward<Arguments>(arguments)...)));
            if (swap_root(name, 0, ref_of(mine.get().get()).offset()))
                return *mine.release();
        }
        throw error(EEXIST, "an object has this name already: find it, or destroy it first");
    }

    /* Removes the name and destroys its object; false if there is none. Of those who race, one
     * does it. No process may still be using the object. */
    template <class T>
    bool destroy(const std::string &name) const
    {
        while (T *found = find<T>(name)) {
            if (swap_root(name, ref_of(found).offset(), 0)) {
                destroy(ref_of(found));
                return true;
            }
        }
        return false;
    }

    /* ---- Collected objects: they live while they can be reached ---- */

    template <class T, class... Arguments>
    [[nodiscard]] held<T> make(Arguments &&...arguments) const
    {
        const std::size_t size = detail::shape_of<T>::size(arguments...);
        return make_sized<T>(size, std::forward<Arguments>(arguments)...);
    }

    /* As make, with `tail_bytes` zeroed bytes after the object, from `this + 1`. */
    template <class T, class... Arguments>
    [[nodiscard]] held<T> make_with_tail(std::size_t tail_bytes, Arguments &&...arguments) const
    {
        static_assert(!detail::shape_of<T>::is_variable, "an array has its elements for a tail");
        return make_sized<T>(detail::size_with_tail<T>(tail_bytes, 1),
                             std::forward<Arguments>(arguments)...);
    }

    /* Takes a hold on a borrowed or held reference; null gives null. */
    template <class T>
    [[nodiscard]] held<T> hold(ref<T> object) const
    {
        if (object)
            detail::check(shm_hold(native_handle(), object.offset()));
        return held<T>::adopt(attachment_, object.offset());
    }

    /* Waits for a root and holds its object. Throws std::errc::timed_out. */
    template <class T>
    [[nodiscard]] held<T> wait(const std::string &name,
                               std::chrono::milliseconds timeout = forever) const
    {
        const shm_ref object =
            shm_root_hold(native_handle(), detail::c_name(name), detail::c_timeout(timeout));
        return held<T>::adopt(attachment_, detail::non_null(object));
    }

    /* As wait, but gives null if the root does not appear in time. */
    template <class T>
    [[nodiscard]] held<T> try_wait(const std::string &name,
                                   std::chrono::milliseconds timeout = {}) const
    {
        const shm_ref object =
            shm_root_hold(native_handle(), detail::c_name(name), detail::c_timeout(timeout));
        detail::unless_refused(object != 0, ETIMEDOUT);
        return held<T>::adopt(attachment_, object);
    }

    section enter() const { return section(attachment_); }

    template <class Owner, class T>
    void store(detail::converted<ref<Owner>> object, link<T> Owner::*member,
               detail::converted<ref<T>> value) const
    {
        const std::size_t index = detail::link_index(native_handle(), object, member);
        detail::check(shm_store(native_handle(), object.offset(), index, value.offset()));
    }

    /* For a member that is an array of links, built in or std::array. */
    template <class Owner, class Links>
    void store(detail::converted<ref<Owner>> object, Links Owner::*member, std::size_t index,
               detail::target_of<Links> value) const
    {
        const std::size_t word = detail::link_index(native_handle(), object, member, index);
        detail::check(shm_store(native_handle(), object.offset(), word, value.offset()));
    }

    /* `links` is a ref or a held. */
    template <template <class> class Handle, class T>
    void store(const Handle<link_array<T>> &links, std::size_t index,
               detail::converted<ref<T>> value) const
    {
        const ref<link_array<T>> object = links;
        detail::check(shm_store(native_handle(), object.offset(), index, value.offset()));
    }

    /* Stores `desired` if the link equals `expected`, and says whether it did. */
    template <class Owner, class T>
    bool compare_and_store(detail::converted<ref<Owner>> object, link<T> Owner::*member,
                           detail::converted<ref<T>> expected,
                           detail::converted<ref<T>> desired) const
    {
        const std::size_t index = detail::link_index(native_handle(), object, member);
        return swap_word(object.offset(), index, expected.offset(), desired.offset());
    }

    template <class Owner, class Links>
    bool compare_and_store(detail::converted<ref<Owner>> object, Links Owner::*member,
                           std::size_t index, detail::target_of<Links> expected,
                           detail::target_of<Links> desired) const
    {
        const std::size_t word = detail::link_index(native_handle(), object, member, index);
        return swap_word(object.offset(), word, expected.offset(), desired.offset());
    }

    template <template <class> class Handle, class T>
    bool compare_and_store(const Handle<link_array<T>> &links, std::size_t index,
                           detail::converted<ref<T>> expected,
                           detail::converted<ref<T>> desired) const
    {
        const ref<link_array<T>> object = links;
        return swap_word(object.offset(), index, expected.offset(), desired.offset());
    }

    void collect() const { detail::check(shm_collect(native_handle())); }

    /* ---- Channels ---- */

    template <class T>
    [[nodiscard]] channel<T> make_channel(std::size_t capacity) const
    {
        const shm_ref queue = detail::non_null(shm_chan_new(native_handle(), capacity));
        return channel<T>(held<void>::adopt(attachment_, queue));
    }

    /* Waits for the channel published under a name. Throws std::errc::timed_out. */
    template <class T>
    [[nodiscard]] channel<T> wait_channel(const std::string &name,
                                          std::chrono::milliseconds timeout = forever) const
    {
        held<void> queue = wait<void>(name, timeout);
        if (shm_lifetime_of(native_handle(), queue.ref().offset()) != SHM_LIFETIME_CHANNEL)
            throw error(EINVAL, "the root names an object that is not a channel");
        return channel<T>(std::move(queue));
    }

    /* ---- Roots and statistics ---- */

    /* Names an object of any lifetime, in place of what had the name. */
    template <class T>
    void publish(const std::string &name, ref<T> object) const
    {
        detail::check(shm_root_set(native_handle(), detail::c_name(name), object.offset()));
    }

    /* Removes a name and destroys nothing; false if there is none. */
    bool unpublish(const std::string &name) const
    {
        return detail::unless_refused(shm_root_remove(native_handle(), detail::c_name(name)) == 0,
                                      ENOENT);
    }

    /* Prefaults the heap up to its limit and locks it in memory, as shm_lock_memory does. */
    void lock_memory() const { detail::check(shm_lock_memory(native_handle())); }

    /* The bytes that the latest collection found reachable. */
    std::uint64_t reachable_bytes() const noexcept { return shm_reachable_bytes(native_handle()); }

    struct shm_stats stats() const
    {
        struct shm_stats figures = {};
        detail::check(shm_stats(native_handle(), &figures, sizeof figures));
        return figures;
    }

private:
    template <class Key, class Value>
    friend class map;

    template <class T>
    using unpublished = std::unique_ptr<T, deleter<T>>;

    heap(shm_heap *handle, unsigned flags)
        : attachment_(handle, shm_detach), readonly_((flags & SHM_ATTACH_READONLY) != 0)
    {
    }

    template <class T>
    T *manual(ref<T> object) const
    {
        if (shm_lifetime_of(native_handle(), object.offset()) != SHM_LIFETIME_MANUAL)
            throw error(EINVAL, "this is not a live manual object: it was destroyed before, or it "
                                "is collected and needs wait() or a section");
        T *found = get(detail::checked_as<T>(native_handle(), object.offset()));
        if constexpr (!std::is_void_v<T>) {
            if (!detail::shape_of<T>::is_array &&
                detail::header_of(shm_ptr(native_handle(), object.offset()),
                                  shm_usable_size(native_handle(), object.offset())))
                throw error(EINVAL, "the object is an array: ask for a shm::array of the type");
        }
        return found;
    }

    template <class T, class... Arguments>
    held<T> make_sized(std::size_t size, Arguments &&...arguments) const
    {
        using shape = detail::shape_of<T>;
        static_assert(shape::is_collectable, "the collector runs no destructor");
        static_assert(alignof(T) <= detail::natural_alignment, "use construct for this alignment");
        const shm_ref object = shm_new(native_handle(), size, shape::links(arguments...));
        held<T> result(attachment_, ref<T>(detail::non_null(object)));
        shape::construct(shm_ptr(native_handle(), object), std::forward<Arguments>(arguments)...);
        return result;
    }

    bool swap_word(shm_ref object, std::size_t index, shm_ref expected, shm_ref desired) const
    {
        const int status = shm_cas(native_handle(), object, index, expected, desired);
        return detail::unless_refused(status == 0, EAGAIN);
    }

    shm_ref root(const std::string &name) const { return detail::root(native_handle(), name); }

    bool swap_root(const std::string &name, shm_ref expected, shm_ref desired) const
    {
        const int status = shm_root_cas(native_handle(), name.c_str(), expected, desired);
        return detail::unless_refused(status == 0, EAGAIN);
    }

    detail::attachment attachment_;
    bool readonly_;
};

} // namespace shm

#endif
