/* shm::mutex and shm::condition_variable: <shm/sync.h> for C++17, whose caveats all apply.
 *
 *     shm::transaction transaction(list.mutex);
 *     list.mutex.save(list.head) = list.mutex.construct<node>(list.head, 42);
 *
 * Both are members of objects in the heap, and find their heap by their own address. */
#ifndef SHM_SYNC_HPP
#define SHM_SYNC_HPP

#include <shm/shm.hpp>
#include <shm/sync.h>

#include <chrono>
#include <condition_variable>
#include <exception>
#include <memory>
#include <type_traits>
#include <utility>

namespace shm
{
namespace detail
{

inline shm_heap *heap_of(const void *member)
{
    return non_null(shm_heap_of(member));
}

/* Rounds up, so that a wait never ends early. The comparison cannot overflow. */
template <class Rep, class Period>
int c_timeout_of(std::chrono::duration<Rep, Period> timeout)
{
    const std::chrono::duration<double, std::milli> exact = timeout;
    if (exact.count() <= 0)
        return 0;
    return exact >= forever / 2 ? -1
                                : c_timeout(std::chrono::ceil<std::chrono::milliseconds>(exact));
}

} // namespace detail

/* It meets the standard's TimedLockable requirements, so std::unique_lock and its kin accept it.
 * They commit as they unlock, even after an exception; shm::transaction does not. */
class mutex
{
public:
    constexpr mutex() noexcept = default;
    mutex(const mutex &) = delete;
    mutex &operator=(const mutex &) = delete;

    /* True if the last holder died with it. Its transaction has then been undone. */
    bool lock()
    {
        const int result = shm_mutex_lock(detail::heap_of(this), &mutex_, -1);
        if (result < 0)
            detail::throw_last_error();
        return result == 1;
    }

    [[nodiscard]] bool try_lock() { return try_lock_for(std::chrono::milliseconds::zero()); }

    template <class Rep, class Period>
    [[nodiscard]] bool try_lock_for(std::chrono::duration<Rep, Period> timeout)
    {
        const int result =
            shm_mutex_lock(detail::heap_of(this), &mutex_, detail::c_timeout_of(timeout));
        return detail::unless_refused(result >= 0, ETIMEDOUT);
    }

    template <class Clock, class Duration>
    [[nodiscard]] bool try_lock_until(std::chrono::time_point<Clock, Duration> deadline)
    {
        return try_lock_for(deadline - Clock::now());
    }

    /* These commit and undo. A thread that does not hold the mutex changes nothing, so a fork child
     * may let its copy of a guard end. */
    void unlock() noexcept { shm_mutex_unlock(shm_heap_of(this), &mutex_); }
    void abort() noexcept { shm_tx_abort(shm_heap_of(this), &mutex_); }

    /* ---- For the holder ---- */

    /* Saves an object's bytes, and returns the object so that it can be changed. */
    template <class T>
    T &save(T &object)
    {
        save(std::addressof(object), sizeof object);
        return object;
    }

    void save(void *address, std::size_t size)
    {
        detail::check(shm_tx_save(detail::heap_of(this), &mutex_, address, size));
    }

    /* A manual object that is freed unless the transaction commits. */
    template <class T, class... Arguments>
    [[nodiscard]] ref<T> construct(Arguments &&...arguments)
    {
        static_assert(std::is_trivially_destructible_v<T>, "an undo runs no destructor");
        static_assert(alignof(T) <= alignof(std::max_align_t), "shm_tx_alloc aligns to 16");
        static_assert(detail::links_of<T> == 0, "only a collected object has links");
        shm_heap *heap = detail::heap_of(this);
        const shm_ref object = detail::non_null(shm_tx_alloc(heap, &mutex_, sizeof(T)));
        try {
            detail::construct_at<T>(shm_ptr(heap, object), std::forward<Arguments>(arguments)...);
        } catch (...) {
            shm_tx_free(heap, &mutex_, object);
            throw;
        }
        return ref<T>(object);
    }

    /* Frees a manual object at the commit. Null does nothing. */
    template <class T>
    void destroy(ref<T> object)
    {
        static_assert(std::is_trivially_destructible_v<T>, "a commit runs no destructor");
        detail::check(shm_tx_free(detail::heap_of(this), &mutex_, object.offset()));
    }

    shm_mutex *native_handle() noexcept { return &mutex_; }

private:
    shm_mutex mutex_ = {};
};

/* Holds a mutex for a scope. It commits at the end, and undoes if an exception ends the scope. */
class transaction
{
public:
    explicit transaction(shm::mutex &mutex) : mutex_(mutex), recovered_(mutex.lock()) {}
    transaction(const transaction &) = delete;
    transaction &operator=(const transaction &) = delete;

    ~transaction()
    {
        if (std::uncaught_exceptions() > exceptions_)
            mutex_.abort();
        else
            mutex_.unlock();
    }

    /* Whether the last holder had died with the mutex. */
    bool recovered() const noexcept { return recovered_; }

    shm::mutex *mutex() const noexcept { return &mutex_; }

private:
    shm::mutex &mutex_;
    bool recovered_;
    int exceptions_ = std::uncaught_exceptions();
};

/* As std::condition_variable. A Lock is a std::unique_lock<shm::mutex> or a shm::transaction.
 * Waiting commits. */
class condition_variable
{
public:
    constexpr condition_variable() noexcept = default;
    condition_variable(const condition_variable &) = delete;
    condition_variable &operator=(const condition_variable &) = delete;

    void notify_one() { detail::check(shm_cond_signal(detail::heap_of(this), &cond_)); }
    void notify_all() { detail::check(shm_cond_broadcast(detail::heap_of(this), &cond_)); }

    template <class Lock>
    void wait(Lock &lock)
    {
        wait_for(lock, forever);
    }

    template <class Lock, class Predicate>
    void wait(Lock &lock, Predicate is_ready)
    {
        while (!is_ready())
            wait(lock);
    }

    template <class Lock, class Rep, class Period>
    std::cv_status wait_for(Lock &lock, std::chrono::duration<Rep, Period> timeout)
    {
        shm_mutex *mutex = lock.mutex() ? lock.mutex()->native_handle() : nullptr;
        const int result =
            shm_cond_wait(detail::heap_of(this), &cond_, mutex, detail::c_timeout_of(timeout));
        return detail::unless_refused(result >= 0, ETIMEDOUT) ? std::cv_status::no_timeout
                                                              : std::cv_status::timeout;
    }

    template <class Lock, class Rep, class Period, class Predicate>
    bool wait_for(Lock &lock, std::chrono::duration<Rep, Period> timeout, Predicate is_ready)
    {
        /* In floating point, even shm::forever can be added to the present time. */
        const std::chrono::duration<double> seconds = timeout;
        return wait_until(lock, std::chrono::steady_clock::now() + seconds, std::move(is_ready));
    }

    template <class Lock, class Clock, class Duration>
    std::cv_status wait_until(Lock &lock, std::chrono::time_point<Clock, Duration> deadline)
    {
        return wait_for(lock, deadline - Clock::now());
    }

    template <class Lock, class Clock, class Duration, class Predicate>
    bool wait_until(Lock &lock, std::chrono::time_point<Clock, Duration> deadline,
                    Predicate is_ready)
    {
        while (!is_ready())
            if (wait_until(lock, deadline) == std::cv_status::timeout)
                return is_ready();
        return true;
    }

    shm_cond *native_handle() noexcept { return &cond_; }

private:
    shm_cond cond_ = {};
};

} // namespace shm

#endif
