/* The queue of threads that wait for memory. */
#include "heap/page/memory_queue.h"

#include "heap/base/clients.h"
#include "heap/base/threads.h"
#include "heap/page/pages.h"
#include "os/clock.h"
#include "os/futex.h"

#define NAP (20 * MILLISECOND)

/* Half a second is far longer than a runnable waiter goes without a processor. */
enum { NAPS_BEFORE_PASSING = 25 };

/* A waker only sets this bit of a pulse, so that wakes cannot pass for signs of life. */
enum { PULSE_WOKEN = 1 };

/* The waiters that are ahead of some ticket. */
struct ahead {
    uint64_t pages;
    uint32_t first, first_ticket; /* 0 if there is none */
};

static bool is_earlier(uint32_t ticket, uint32_t other)
{
    return other == 0 || (int32_t)(ticket - other) < 0;
}

/* Every waiter is ahead of the ticket 0. */
static struct ahead look_ahead(const struct heap *heap, uint32_t own_ticket)
{
    struct ahead ahead = {0};
    for (uint32_t slot = 1, count = heap_thread_count(heap); slot < count; slot++) {
        const struct thread *thread = &heap->threads[slot];
        uint32_t ticket = atomic_load(&thread->ticket);
        if (!ticket || !is_earlier(ticket, own_ticket) || !thread_is_attached(heap, thread))
            continue;
        ahead.pages += load_relaxed(&thread->wanted);
        if (is_earlier(ticket, ahead.first_ticket)) {
            ahead.first = slot;
            ahead.first_ticket = ticket;
        }
    }
    return ahead;
}

/* A waiter that joins just as the flag is cleared sets it again at its next memory_queue_stay. */
static struct ahead look_at_all(struct heap *heap)
{
    struct ahead all = look_ahead(heap, 0);
    if (!all.first)
        atomic_store(&heap->header->queue.occupied, 0);
    return all;
}

bool memory_queue_blocks_slowly(struct heap *heap, uint32_t thread, uint32_t pages)
{
    uint32_t ticket = load_relaxed(&heap->threads[thread].ticket);
    struct ahead ahead = ticket ? look_ahead(heap, ticket) : look_at_all(heap);
    return ahead.first &&
           !pages_within_limit(heap, (uint32_t)min_u64(ahead.pages + pages, INT32_MAX));
}

void memory_queue_join(struct waiting *waiting, struct heap *heap, uint32_t thread, uint32_t pages)
{
    *waiting = (struct waiting){.heap = heap, .thread = thread};
    while (waiting->ticket == 0)
        waiting->ticket = atomic_fetch_add(&heap->header->queue.tickets, 1) + 1;
    store_relaxed(&heap->threads[thread].wanted, pages);
}

void memory_queue_stay(struct waiting *waiting)
{
    struct thread *own = &waiting->heap->threads[waiting->thread];
    waiting->pulse = (load_relaxed(&own->pulse) | PULSE_WOKEN) + 1;
    atomic_exchange(&own->pulse, waiting->pulse);
    atomic_store(&own->ticket, waiting->ticket);
    if (!atomic_load(&waiting->heap->header->queue.occupied))
        atomic_store(&waiting->heap->header->queue.occupied, 1);
}

/* Takes the ticket from a first waiter that is dead or stopped. */
static void watch_first(struct waiting *waiting)
{
    struct heap *heap = waiting->heap;
    struct ahead ahead = look_ahead(heap, waiting->ticket);
    struct thread *first = &heap->threads[ahead.first];
    uint32_t pulse = load_relaxed(&first->pulse);
    bool still = ahead.first && ahead.first == waiting->watched && pulse == waiting->watched_pulse;
    waiting->still_naps = still ? waiting->still_naps + 1 : 0;
    waiting->watched = ahead.first;
    waiting->watched_pulse = pulse;
    if (still && (waiting->still_naps >= NAPS_BEFORE_PASSING ||
                  !client_is_alive(heap, load_relaxed(&first->client))))
        atomic_compare_exchange_strong(&first->ticket, &ahead.first_ticket, 0);
}

void memory_queue_nap(struct waiting *waiting)
{
    if (!futex_wait(&waiting->heap->threads[waiting->thread].pulse, waiting->pulse, NAP))
        watch_first(waiting);
}

void memory_queue_leave(struct waiting *waiting, bool served)
{
    struct heap *heap = waiting->heap;
    if (served)
        atomic_fetch_add(&heap->header->queue.served, 1);
    atomic_store(&heap->threads[waiting->thread].ticket, 0);
    /* If the process is killed before the wake, the next waiter's nap ends by itself. */
    uint32_t next = look_at_all(heap).first;
    if (next) {
        atomic_fetch_or(&heap->threads[next].pulse, PULSE_WOKEN);
        futex_wake_one(&heap->threads[next].pulse);
    }
}
