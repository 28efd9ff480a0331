/* A producer that streams objects to a consumer through a channel, one by one. Each is written in
 * full, and the consumer checks a word in each page. A step is one object. */
#include "probe.h"

#include <errno.h>
#include <string.h>

enum { WORDS_PER_PAGE = SMALLEST_PAGE / sizeof(uint64_t), BYTES_PER_CLOCK_READING = 64 << 10 };

struct stream {
    shm_ref chan;
    size_t size;
    bool manual, zeroed;
};

static void *consume(void *argument)
{
    const struct stream *stream = argument;
    size_t words = stream->size / sizeof(uint64_t);
    pin_to_cpu(1);
    for (uint8_t number = 0;; number++) {
        shm_ref object = shm_chan_recv(heap, stream->chan, -1);
        if (!object && errno == EPIPE)
            return NULL;
        const volatile uint64_t *contents = words_of(must_get(object));
        for (size_t word = 0; word < words; word += WORDS_PER_PAGE)
            if ((uint8_t)contents[word] != number)
                fail("a message lost its contents");
        must(stream->manual ? shm_free(heap, object) : shm_release(heap, object));
    }
}

static void produce(const struct stream *stream, uint8_t number)
{
    shm_ref object = must_get(stream->manual   ? shm_alloc(heap, stream->size)
                              : stream->zeroed ? shm_new(heap, stream->size, 0)
                                               : shm_new_uninit(heap, stream->size));
    memset(shm_ptr(heap, object), number, stream->size);
    must(shm_chan_send(heap, stream->chan, object, -1));
    if (!stream->manual)
        must(shm_release(heap, object));
}

/* Returns the time of a step. */
static double produce_for(const struct stream *stream, uint64_t milliseconds, uint64_t *sent)
{
    uint64_t first = *sent;
    uint64_t start = now_ns();
    do {
        for (size_t bytes = 0; bytes < BYTES_PER_CLOCK_READING; bytes += stream->size)
            produce(stream, (uint8_t)(*sent)++);
    } while (now_ns() - start < milliseconds * NS_PER_MS);
    return ns_since(start) / (double)(*sent - first);
}

void run_stream(void)
{
    attach_heap();
    struct stream stream = {must_get(shm_chan_new(heap, option("capacity"))), option("size"),
                            option("manual"), option("zeroed")};
    if (stream.size < sizeof(uint64_t))
        fail("the size must be at least 8");
    pid_t consumer = child_start(consume, &stream);
    pin_to_cpu(0);
    uint64_t sent = 0;
    produce_for(&stream, option("warm_ms"), &sent);
    answer("ns", produce_for(&stream, option("ms"), &sent));
    must(shm_chan_close(heap, stream.chan));
    child_join(consumer);
    answer("cycles", (double)heap_stats().collections);
}
