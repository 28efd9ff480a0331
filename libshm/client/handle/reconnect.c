/* Helping a new broker to find the heap. */
#include "client/handle/reconnect.h"

#include <errno.h>

#include "heap/base/clients.h"
#include "os/clock.h"
#include "os/error.h"

#define OFFER_INTERVAL SECOND

/* This goes by the wall clock, since broker_silence takes a system call. A step of the wall clock
 * costs no more than one needless look at the broker's lease, or an offer that comes late. */
static bool broker_was_just_seen(const struct heap *heap)
{
    uint64_t seen_at = load_relaxed(&heap->header->mailbox.seen_at);
    return clock_wall() - seen_at < OFFER_INTERVAL;
}

int reconnect_offer(shm_heap *handle, int timeout_ms)
{
    int fd = heap_fd(&handle->heap);
    if (fd < 0)
        return error_set(EBADF, "this process has closed its descriptor of the heap, so another "
                                "client must hand it back");
    return contact_hand_back(&handle->contact, fd, timeout_ms);
}

void reconnect_if_unserved(shm_heap *handle)
{
    struct heap *heap = &handle->heap;
    if (likely(broker_was_just_seen(heap)) ||
        clock_coarse() - load_relaxed(&handle->offered_at) < OFFER_INTERVAL)
        return;
    int saved = errno;
    int cancel_state; /* the caller may be halfway through changing its mcache */
    pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &cancel_state);
    store_relaxed(&handle->offered_at, clock_coarse());
    if (heap_owns_fd(heap, heap->fd) && !broker_is_alive(heap))
        reconnect_offer(handle, 0);
    pthread_setcancelstate(cancel_state, NULL);
    errno = saved;
}
