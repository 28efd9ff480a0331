/* Messages between two processes, each on a CPU of its own: by channel, by socket and by pipe. */
#include "probe.h"

#include <errno.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

enum { CAPACITY = 8, TRIPS_PER_CLOCK_READING = 16, WARM_UP_DIVISOR = 4 };

/* Both ends of a conversation. Only the fields of one transport are used. */
struct link {
    size_t size, reply_size;
    shm_ref out, back, block;
    int timeout;
    int near_read, near_write, far_read, far_write;
    char *buffer;
};

static double mean_trip_ns(void (*trip)(struct link *), struct link *link, uint64_t duration)
{
    uint64_t start = now_ns();
    uint64_t trips = 0;
    do {
        for (int i = 0; i < TRIPS_PER_CLOCK_READING; i++, trips++)
            trip(link);
    } while (now_ns() - start < duration);
    return ns_since(start) / (double)trips;
}

/* Answers with the time of a round trip to a child that runs `far_end` until it is killed. */
static void time_trips(void (*trip)(struct link *), void *(*far_end)(void *), struct link *link)
{
    uint64_t duration = option("ms") * NS_PER_MS;
    pin_to_cpu(1);
    pid_t child = child_start(far_end, link);
    pin_to_cpu(0);
    mean_trip_ns(trip, link, duration / WARM_UP_DIVISOR);
    answer("ns", mean_trip_ns(trip, link, duration));
    child_kill(child);
}

static struct link open_channels(int timeout)
{
    attach_heap();
    return (struct link){.size = option("size"),
                         .out = must_get(shm_chan_new(heap, CAPACITY)),
                         .back = must_get(shm_chan_new(heap, CAPACITY)),
                         .timeout = timeout};
}

static shm_ref receive(const struct link *link, shm_ref chan)
{
    for (unsigned turns = 0;; spin(&turns)) {
        shm_ref message = shm_chan_recv(heap, chan, link->timeout);
        if (message || errno != ETIMEDOUT)
            return must_get(message);
    }
}

/* ---- A block is handed over, read at its start, and handed back as the acknowledgement ---- */

static void *return_blocks(void *argument)
{
    const struct link *link = argument;
    for (;;) {
        shm_ref block = receive(link, link->out);
        (void)words_of(block)[0];
        must(shm_chan_send(heap, link->back, block, -1));
        must(shm_release(heap, block));
    }
    return NULL;
}

static void hand_over_block(struct link *link)
{
    must(shm_chan_send(heap, link->out, link->block, -1));
    must(shm_release(heap, link->block));
    link->block = receive(link, link->back);
}

void run_chan_block(void)
{
    struct link link = open_channels(-1);
    link.block = must_get(shm_new(heap, link.size, 0));
    memset(shm_ptr(heap, link.block), 1, link.size);
    time_trips(hand_over_block, return_blocks, &link);
}

/* ---- A small message is allocated, written, sent, copied out and freed, in each direction ---- */

static void send_message(const struct link *link, shm_ref chan)
{
    shm_ref message = must_get(shm_alloc(heap, link->size));
    memcpy(shm_ptr(heap, message), link->buffer, link->size);
    must(shm_chan_send(heap, chan, message, -1));
}

static void take_message(const struct link *link, shm_ref chan)
{
    shm_ref message = receive(link, chan);
    memcpy(link->buffer, shm_ptr(heap, message), link->size);
    must(shm_free(heap, message));
}

static void *echo_messages(void *argument)
{
    struct link *link = argument;
    link->buffer = shared_memory(link->size);
    for (;;) {
        take_message(link, link->out);
        send_message(link, link->back);
    }
    return NULL;
}

static void exchange_messages(struct link *link)
{
    send_message(link, link->out);
    take_message(link, link->back);
}

void run_chan_echo(void)
{
    struct link link = open_channels(option("poll") ? 0 : -1);
    link.buffer = shared_memory(link.size);
    time_trips(exchange_messages, echo_messages, &link);
}

/* ---- The same through the kernel ---- */

static void write_bytes(int file, const char *bytes, size_t count)
{
    if (write(file, bytes, count) != (ssize_t)count)
        fail("cannot write: %s", strerror(errno));
}

static void read_bytes(int file, char *bytes, size_t count)
{
    for (size_t done = 0; done < count;) {
        ssize_t got = read(file, bytes + done, count - done);
        if (got <= 0)
            fail("cannot read: %s", strerror(errno));
        done += (size_t)got;
    }
}

static void *echo_bytes(void *argument)
{
    const struct link *link = argument;
    char *buffer = shared_memory(link->size);
    for (;;) {
        read_bytes(link->far_read, buffer, link->size);
        write_bytes(link->far_write, buffer, link->reply_size);
    }
    return NULL;
}

static void exchange_bytes(struct link *link)
{
    write_bytes(link->near_write, link->buffer, link->size);
    read_bytes(link->near_read, link->buffer, link->reply_size);
}

/* `out` and `back` each hold a descriptor to read and one to write, as pipe gives them. */
static void time_bytes(const int out[2], const int back[2], size_t reply_size)
{
    struct link link = {.size = option("size"),
                        .reply_size = reply_size,
                        .far_read = out[0],
                        .near_write = out[1],
                        .near_read = back[0],
                        .far_write = back[1],
                        .buffer = shared_memory(option("size"))};
    time_trips(exchange_bytes, echo_bytes, &link);
}

void run_socket_block(void)
{
    int ends[2];
    if (socketpair(AF_UNIX, SOCK_STREAM, 0, ends) != 0)
        fail("cannot make a socket: %s", strerror(errno));
    time_bytes(ends, (int[]){ends[1], ends[0]}, 1);
}

void run_pipe_echo(void)
{
    int out[2];
    int back[2];
    if (pipe(out) != 0 || pipe(back) != 0)
        fail("cannot make a pipe: %s", strerror(errno));
    time_bytes(out, back, option("size"));
}
