/* A pipeline of large collected frames. Nobody frees one, and nobody asks for a collection. */
#include "probe.h"

#include <errno.h>

enum { FRAMES_IN_FLIGHT = 4, WORDS_PER_PAGE = SMALLEST_PAGE / sizeof(uint64_t) };

static void *consume(void *argument)
{
    shm_ref chan = *(shm_ref *)argument;
    size_t words = option("size") / sizeof(uint64_t);
    for (uint64_t number = 1;; number++) {
        shm_ref frame = shm_chan_recv(heap, chan, -1);
        if (!frame && errno == EPIPE)
            return NULL;
        const volatile uint64_t *contents = words_of(must_get(frame));
        for (size_t word = 0; word < words; word += WORDS_PER_PAGE)
            if (contents[word] != number)
                fail("a frame lost its contents");
        must(shm_release(heap, frame));
    }
}

/* Only one word of each page is written, so frames are made as fast as the heap allows. */
void run_frames(void)
{
    attach_heap();
    size_t size = option("size");
    shm_ref chan = must_get(shm_chan_new(heap, FRAMES_IN_FLIGHT));
    pid_t consumer = child_start(consume, &chan);
    uint64_t sent = 0;
    uint64_t refused = 0;
    uint64_t start = now_ns();
    while (now_ns() - start < option("ms") * NS_PER_MS) {
        shm_ref frame = shm_new(heap, size, 0);
        if (!frame && errno == ENOMEM) {
            refused++;
            continue;
        }
        volatile uint64_t *contents = words_of(must_get(frame));
        sent++;
        for (size_t word = 0; word < size / sizeof(uint64_t); word += WORDS_PER_PAGE)
            contents[word] = sent;
        must(shm_chan_send(heap, chan, frame, -1));
        must(shm_release(heap, frame));
    }
    must(shm_chan_close(heap, chan));
    child_join(consumer);
    answer("ns", ns_since(start));
    answer("frames", (double)sent);
    answer("refused", (double)refused);
    answer("cycles", (double)heap_stats().collections);
}
