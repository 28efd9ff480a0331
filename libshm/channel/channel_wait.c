/* Waiting for a channel. */
#include "channel/channel_wait.h"

#include <errno.h>

#include "client/cache/mcache.h"
#include "os/clock.h"
#include "os/error.h"
#include "os/futex.h"

/* How long a waiter spins before it sleeps. */
#define SPIN_TIME (MILLISECOND / 10)

enum {
    PAUSES_PER_CLOCK_READ = 32,
    MAX_SPIN_BACKOFF = 256,
    /* A peer that has just been woken may need far longer than SPIN_TIME to answer, above all in a
     * virtual machine. A waiter that gave up first would have to be woken in turn, and the two
     * would go on like that. So it spins this many times as long. */
    WAKE_UP_FACTOR = 10,
    SLIP_NS_PER_MESSAGE = 500,
    LONGEST_SLIP_NS = 8000,
    /* No peer sends or receives faster than this, so it cannot run out of cells during a slip. */
    SLIP_NS_PER_CELL = 16,
};

/* How this thread's latest calls on channels went, which decides how it waits. */
static _Thread_local struct {
    uint32_t spin_skips, spin_backoff; /* how many waits go straight to sleep */
    uint32_t streaks[2];               /* sends, and receives, since the last that had to wait */
    bool woke_peer;                    /* since the last wait */
} history SHM_INLINE_TLS;

void channel_wait_note_success(const struct waiter *waiter)
{
    history.streaks[waiter->direction] += waiter->deadline == 0 && waiter->timeout != 0;
    history.woke_peer |= waiter->view.woke_peer;
}

bool channel_is_ready(const struct waiter *waiter)
{
    return waiter->direction == SENDING ? channel_may_send(&waiter->view)
                                        : channel_may_receive(&waiter->view);
}

/* A thread that keeps right behind a streaming peer takes from it each cache line that it is still
 * writing, and both slow down several times. So a thread that has caught up lets the peer get ahead
 * again, for a time that grows with the messages that it has just passed without waiting. One that
 * waits for every message, as for a reply, is not delayed. */
static void slip(const struct waiter *waiter, uint64_t now)
{
    uint32_t *streak = &history.streaks[waiter->direction];
    uint64_t longest = min_u64(LONGEST_SLIP_NS, waiter->view.capacity * SLIP_NS_PER_CELL);
    uint64_t until = now + min_u64((uint64_t)*streak * SLIP_NS_PER_MESSAGE, longest);
    for (*streak = 0; now < until; now = clock_now())
        cpu_relax();
}

/* Spins for a while, and returns true if the channel became ready. Spinning cannot succeed when the
 * peer is idle or needs this same CPU, so after each failure more of the following waits skip it.
 */
static bool spin(const struct waiter *waiter)
{
    uint32_t factor = history.woke_peer ? WAKE_UP_FACTOR : 1;
    history.woke_peer = false;
    if (history.spin_skips > 0) {
        history.spin_skips--;
        return false;
    }
    uint64_t start = clock_now();
    slip(waiter, start);
    do {
        for (int i = 0; i < PAUSES_PER_CLOCK_READ; i++) {
            if (channel_is_ready(waiter)) {
                history.spin_backoff = 0;
                return true;
            }
            cpu_relax();
        }
    } while (clock_now() - start < factor * SPIN_TIME);
    history.spin_skips = history.spin_backoff * factor;
    history.spin_backoff = min_u32(2 * history.spin_backoff + 1, MAX_SPIN_BACKOFF);
    return false;
}

bool channel_wait(struct waiter *waiter)
{
    struct channel *channel = waiter->view.shared;
    if (waiter->timeout != 0 && waiter->deadline == 0) {
        waiter->deadline = deadline_after(waiter->timeout);
        if (spin(waiter))
            return true;
    }
    if (waiter->timeout == 0 || deadline_left(waiter->deadline, FUTEX_NAP) == 0) {
        error_set(ETIMEDOUT, "the channel is still %s after %d ms; try again, or wait longer",
                  waiter->direction == SENDING ? "full" : "empty", waiter->timeout);
        return false;
    }
    _Atomic uint32_t *sleepers =
        waiter->direction == SENDING ? &channel->senders : &channel->receivers;
    uint32_t expected = channel_prepare_sleep(sleepers);
    if (!channel_is_ready(waiter))
        futex_nap(sleepers, expected, waiter->deadline);
    return true;
}
