/* shm::map: <shm/map.h> for C++17, whose caveats all apply.
 *
 *     auto pages = shm::map<std::string, std::string>::open(heap, "pages", 64 << 20);
 *     pages.set("/index", html, std::chrono::minutes(1));
 *     std::optional<std::string> page = pages.get("/index");
 *
 * A key or a value is a std::string or a trivially copyable type. A value may also be a shm::held,
 * whose object is never copied. The map does not record its types: all its users must agree. */
#ifndef SHM_MAP_HPP
#define SHM_MAP_HPP

#include <shm/map.h>
#include <shm/shm.hpp>

#include <algorithm>
#include <chrono>
#include <cstdint>
#include <cstring>
#include <memory>
#include <optional>
#include <string>
#include <string_view>
#include <type_traits>
#include <utility>

namespace shm
{
namespace detail
{

template <class T>
inline constexpr bool is_string = std::is_same_v<T, std::string>;

template <class T>
inline constexpr bool is_held = false;
template <class T>
inline constexpr bool is_held<held<T>> = true;

template <class T>
inline constexpr bool is_plain = std::is_trivially_copyable_v<T> && !std::is_pointer_v<T> &&
                                 !std::is_same_v<T, std::string_view>;

/* How a key or a value is passed. A string is passed as a view, so that no copy of it is made. */
template <class T>
using passed = std::conditional_t<is_string<T>, std::string_view, const T &>;

template <class T>
std::string_view bytes_of(passed<T> item) noexcept
{
    if constexpr (is_string<T>)
        return item;
    else
        return {reinterpret_cast<const char *>(std::addressof(item)), sizeof item};
}

inline void check_size(std::size_t size, std::size_t expected)
{
    if (size != expected)
        throw error(EINVAL, "the map has an entry of another size than its type");
}

} // namespace detail

/* Each copy is a hold on the same map. */
template <class Key, class Value>
class map
{
    static_assert(detail::is_string<Key> ||
                      (detail::is_plain<Key> && std::has_unique_object_representations_v<Key>),
                  "keys are compared as bytes: use std::string, or a type with no padding, pointer "
                  "or floating point");
    static_assert(detail::is_string<Value> || detail::is_held<Value> || detail::is_plain<Value>,
                  "values are copied as bytes: use std::string, shm::held or a trivially copyable "
                  "type");

    using key_type = detail::passed<Key>;
    using value_type = detail::passed<Value>;

public:
    /* How long an entry lasts. One of zero or less has run out already, so it lasts a moment. */
    using lifetime = std::chrono::milliseconds;

    /* A new map. With `max_bytes` it is a cache. */
    static map make(const heap &in, std::uint64_t max_bytes = 0)
    {
        return map(in, shm_map_new(in.native_handle(), max_bytes));
    }

    /* The map under a name, made if absent. */
    static map open(const heap &in, const std::string &name, std::uint64_t max_bytes = 0)
    {
        return map(in, shm_map_open(in.native_handle(), detail::c_name(name), max_bytes));
    }

    /* No move: a copy is cheap, and leaves no map without a heap. */
    map(const map &) = default;
    map &operator=(const map &) = default;

    std::optional<Value> get(key_type key) const { return fetch(key, 0); }

    /* Removes the key, and returns the value that it had. */
    std::optional<Value> take(key_type key) const { return fetch(key, SHM_MAP_TAKE); }

    /* It counts no hit, and does not protect the entry from eviction. */
    bool contains(key_type key) const
    {
        const std::string_view name = detail::bytes_of<Key>(key);
        return detail::unless_refused(shm_map_fetch(handle(), offset(), name.data(), name.size(),
                                                    nullptr, 0, nullptr, SHM_MAP_PEEK) >= 0,
                                      ENOENT);
    }

    void set(key_type key, value_type value, lifetime ttl = forever) const
    {
        const std::string_view name = detail::bytes_of<Key>(key);
        const shm_map_value desired = c_value(value);
        detail::check(
            shm_map_put(handle(), offset(), name.data(), name.size(), &desired, c_ttl(ttl)));
    }

    /* False if the key is there. */
    bool add(key_type key, value_type value, lifetime ttl = forever) const
    {
        return store_if(key, nullptr, c_value(value), ttl);
    }

    /* False unless the key's value has the bytes of `expected`, or is that very object. */
    bool compare_and_set(key_type key, value_type expected, value_type desired,
                         lifetime ttl = forever) const
    {
        const shm_map_value old = c_value(expected);
        return store_if(key, &old, c_value(desired), ttl);
    }

    /* Returns the sum. An absent key counts as 0, and the counter that it starts lasts for `ttl`.
     */
    std::int64_t increment(key_type key, std::int64_t delta = 1, lifetime ttl = forever) const
    {
        static_assert(std::is_same_v<Value, std::int64_t>, "a counter is a std::int64_t");
        const std::string_view name = detail::bytes_of<Key>(key);
        std::int64_t sum = 0;
        detail::check(shm_map_incr_expiring(handle(), offset(), name.data(), name.size(), delta,
                                            c_ttl(ttl), &sum));
        return sum;
    }

    /* False if the key was absent. */
    bool erase(key_type key) const
    {
        const std::string_view name = detail::bytes_of<Key>(key);
        return detail::unless_refused(
            shm_map_remove(handle(), offset(), name.data(), name.size()) == 0, ENOENT);
    }

    void clear() const { detail::check(shm_map_clear(handle(), offset())); }

    /* Calls `visit` with each key, as shm_map_iter_next gives them. It may change the map. */
    template <class Visitor>
    void for_each_key(Visitor visit) const
    {
        const std::unique_ptr<shm_map_iter, void (*)(shm_map_iter *)> keys(
            detail::non_null(shm_map_iter_new(handle(), offset())), shm_map_iter_free);
        std::size_t size = 0;
        while (const void *bytes = shm_map_iter_next(keys.get(), &size)) {
            if constexpr (detail::is_string<Key>) {
                visit(std::string(static_cast<const char *>(bytes), size));
            } else {
                Key key;
                detail::check_size(size, sizeof key);
                std::memcpy(&key, bytes, sizeof key);
                visit(key);
            }
        }
        detail::unless_refused(false, ENOENT);
    }

    struct shm_map_stats stats() const
    {
        struct shm_map_stats result = {};
        detail::check(shm_map_stats(handle(), offset(), &result, sizeof result));
        return result;
    }

    /* For heap::publish, and for the calls of <shm/map.h>. */
    shm::ref<void> ref() const noexcept { return map_.ref(); }

private:
    map(const heap &in, shm_ref made)
        : map_(held<void>::adopt(in.attachment_, detail::non_null(made)))
    {
    }

    shm_heap *handle() const noexcept { return map_.attachment_.get(); }
    shm_ref offset() const noexcept { return map_.ref().offset(); }

    static std::uint64_t c_ttl(lifetime ttl) noexcept
    {
        return ttl == forever ? 0 : static_cast<std::uint64_t>(std::max(ttl, lifetime(1)).count());
    }

    shm_map_value c_value(value_type value) const
    {
        if constexpr (detail::is_held<Value>) {
            if (value && shm_heap_id(value.attachment_.get()) != shm_heap_id(handle()))
                throw error(EINVAL, "the object is in another heap than the map");
            return {nullptr, 0, value.ref().offset(), 0};
        } else {
            const std::string_view bytes = detail::bytes_of<Value>(value);
            return {bytes.data(), bytes.size(), 0, 0};
        }
    }

    bool store_if(key_type key, const shm_map_value *expected, const shm_map_value &desired,
                  lifetime ttl) const
    {
        const std::string_view name = detail::bytes_of<Key>(key);
        return detail::unless_refused(shm_map_cas(handle(), offset(), name.data(), name.size(),
                                                  expected, &desired, c_ttl(ttl)) == 0,
                                      EAGAIN);
    }

    /* The size of the whole value, unless the key is absent. */
    std::optional<std::size_t> fetch_into(key_type key, void *buffer, std::size_t room,
                                          shm_ref *object, unsigned flags) const
    {
        const std::string_view name = detail::bytes_of<Key>(key);
        const ssize_t size = shm_map_fetch(handle(), offset(), name.data(), name.size(), buffer,
                                           room, object, flags);
        if (!detail::unless_refused(size >= 0, ENOENT))
            return std::nullopt;
        return static_cast<std::size_t>(size);
    }

    std::optional<std::string> fetch_string(key_type key, unsigned flags) const
    {
        constexpr std::size_t first_guess = 256;
        char start[first_guess];
        std::optional<std::size_t> size = fetch_into(key, start, sizeof start, nullptr, flags);
        if (size && *size <= sizeof start)
            return std::string(start, *size);
        /* The hit has been counted. The loop turns again only if the value has grown meanwhile. */
        for (std::string value; size;) {
            value.resize(*size);
            size = fetch_into(key, value.data(), value.size(), nullptr, flags | SHM_MAP_PEEK);
            if (size && *size <= value.size()) {
                value.resize(*size);
                return value;
            }
        }
        return std::nullopt;
    }

    std::optional<Value> fetch(key_type key, unsigned flags) const
    {
        if constexpr (detail::is_string<Value>) {
            return fetch_string(key, flags);
        } else if constexpr (detail::is_held<Value>) {
            shm_ref object = 0;
            const std::optional<std::size_t> size = fetch_into(key, nullptr, 0, &object, flags);
            if (!size)
                return std::nullopt;
            detail::check_size(*size, 0);
            return Value::adopt(map_.attachment_, object);
        } else {
            Value value;
            const std::optional<std::size_t> size =
                fetch_into(key, &value, sizeof value, nullptr, flags);
            if (!size)
                return std::nullopt;
            detail::check_size(*size, sizeof value);
            return value;
        }
    }

    held<void> map_;
};

} // namespace shm

#endif
