/* Helping a new broker to find the heap. */
#include "client/handle/reconnect.h"

#include <errno.h>

#include "heap/clients.h"
#include "os/clock.h"
#include "os/error.h"

#define OFFER_INTERVAL SECOND

uint64_t broker_silence(const struct heap *heap)
{
    uint64_t seen_at = load_relaxed(&heap->header->mailbox.seen_at);
    uint64_t now = clock_wall();
    return now > seen_at ? now - seen_at : seen_at - now; /* the clock may have been set back */
}

int reconnect_offer(shm_heap *handle, int timeout_ms)
{
    int fd = heap_fd(&handle->heap);
    if (fd < 0)
        return error_set(EBADF, "this process has closed its descriptor of the heap, so another "
                                "client must hand it back");
    return link_hand_back(&handle->link, fd, timeout_ms);
}

void reconnect_if_unserved(shm_heap *handle)
{
    struct heap *heap = &handle->heap;
    if (likely(broker_silence(heap) < OFFER_INTERVAL) ||
        clock_wall() - load_relaxed(&handle->offered_at) < OFFER_INTERVAL)
        return;
    int saved = errno;
    int cancel_state; /* the caller may be halfway through changing its mcache */
    pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &cancel_state);
    store_relaxed(&handle->offered_at, clock_wall());
    if (heap_is_file(heap, heap->fd) && !broker_is_alive(heap))
        reconnect_offer(handle, 0);
    pthread_setcancelstate(cancel_state, NULL);
    errno = saved;
}
