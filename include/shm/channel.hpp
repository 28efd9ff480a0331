/* shm::channel, a bounded many-to-many queue of collected objects of one type. */
#ifndef SHM_CHANNEL_HPP
#define SHM_CHANNEL_HPP

#include <shm/error.hpp>
#include <shm/ref.hpp>
#include <shm/shm.h>

#include <algorithm>
#include <chrono>
#include <limits>
#include <utility>

namespace shm
{

/* The timeout that never ends. So does any that C's int cannot hold: about 24 days. */
inline constexpr std::chrono::milliseconds forever = std::chrono::milliseconds::max();

namespace detail
{

/* A negative timeout is a deadline that has passed, so it only tries. */
inline int c_timeout(std::chrono::milliseconds timeout) noexcept
{
    if (timeout.count() > std::numeric_limits<int>::max())
        return -1;
    return static_cast<int>(std::max(timeout, std::chrono::milliseconds::zero()).count());
}

} // namespace detail

enum class channel_status { ok, timed_out, closed };

/* Made by heap::make_channel and heap::wait_channel. Each copy is a hold on the same channel.
 * When their wait runs out, send and recv throw shm::error with std::errc::timed_out. */
template <class T>
class channel
{
public:
    /* No move: a copy is cheap, and leaves no channel without a heap. */
    channel(const channel &) = default;
    channel &operator=(const channel &) = default;

    /* False once the channel is closed. */
    [[nodiscard]] bool send(const held<T> &message,
                            std::chrono::milliseconds timeout = forever) const
    {
        return detail::unless_refused(offer(message, timeout), EPIPE);
    }

    /* Null once the channel is closed and empty. */
    held<T> recv(std::chrono::milliseconds timeout = forever) const
    {
        const shm_ref message =
            shm_chan_recv(queue_.attachment_.get(), ref().offset(), detail::c_timeout(timeout));
        detail::unless_refused(message != 0, EPIPE);
        return held<T>::adopt(queue_.attachment_, message);
    }

    /* As send, but a channel that stays full is an answer too. */
    [[nodiscard]] channel_status try_send(const held<T> &message,
                                          std::chrono::milliseconds timeout = {}) const
    {
        return status_of(offer(message, timeout));
    }

    /* As recv, but a channel that stays empty is an answer too. Only `ok` changes `message`. */
    [[nodiscard]] channel_status try_recv(held<T> &message,
                                          std::chrono::milliseconds timeout = {}) const
    {
        const shm_ref object =
            shm_chan_recv(queue_.attachment_.get(), ref().offset(), detail::c_timeout(timeout));
        if (object)
            message = held<T>::adopt(queue_.attachment_, object);
        return status_of(object != 0);
    }

    /* Ends sending, for every process, and wakes every waiter. */
    void close() const { detail::check(shm_chan_close(queue_.attachment_.get(), ref().offset())); }

    /* For heap::publish. */
    shm::ref<void> ref() const noexcept { return queue_.ref(); }

private:
    friend class heap;

    explicit channel(held<void> queue) noexcept : queue_(std::move(queue)) {}

    bool offer(const held<T> &message, std::chrono::milliseconds timeout) const
    {
        shm_heap *heap = queue_.attachment_.get();
        if (message && shm_heap_id(message.attachment_.get()) != shm_heap_id(heap))
            throw error(EINVAL, "the message is in another heap than the channel");
        return shm_chan_send(heap, ref().offset(), message.ref().offset(),
                             detail::c_timeout(timeout)) == 0;
    }

    static channel_status status_of(bool succeeded)
    {
        if (!succeeded && errno == ETIMEDOUT)
            return channel_status::timed_out;
        return detail::unless_refused(succeeded, EPIPE) ? channel_status::ok
                                                        : channel_status::closed;
    }

    held<void> queue_;
};

} // namespace shm

#endif
