/* pipeline: large frames pass from a producer to consumers, without being copied.
 *
 *     pipeline produce COUNT     makes COUNT frames, then closes the channel
 *     pipeline consume           checks frames until the channel is closed; run as many as you like
 *
 * Frames are collected objects, so no one frees them. Whichever process is killed, the frame that
 * it held is reclaimed, and the frames in the channel stay there for the next consumer.
 */
#include <err.h>
#include <errno.h>
#include <inttypes.h>
#include <shm/shm.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define CHANNEL_ROOT "frames"

enum { PIXEL_BYTES = 8 << 20, FRAMES_IN_FLIGHT = 4, FOR_EVER = -1 };

struct frame {
    uint64_t number;
    uint8_t pixels[PIXEL_BYTES];
};

static _Noreturn void fail(void)
{
    errx(1, "%s", shm_last_error());
}

/* Whoever comes first makes the channel. The result is held. */
static shm_ref open_channel(shm_heap *heap)
{
    for (;;) {
        shm_ref channel = shm_root_hold(heap, CHANNEL_ROOT, 0);
        if (channel)
            return channel;
        channel = shm_chan_new(heap, FRAMES_IN_FLIGHT);
        if (!channel)
            fail();
        if (shm_root_cas(heap, CHANNEL_ROOT, 0, channel) == 0)
            return channel;
        if (errno != EAGAIN)
            fail();
        shm_release(heap, channel);
    }
}

static void produce(shm_heap *heap, shm_ref channel, uint64_t count)
{
    for (uint64_t number = 1; number <= count; number++) {
        shm_ref ref = shm_new(heap, sizeof(struct frame), 0);
        if (!ref)
            fail();
        struct frame *frame = shm_ptr(heap, ref);
        frame->number = number;
        memset(frame->pixels, (uint8_t)number, sizeof frame->pixels);

        if (shm_chan_send(heap, channel, ref, FOR_EVER) != 0)
            fail();
        shm_release(heap, ref); /* From here the channel keeps it alive, and then a consumer. */
    }
    shm_chan_close(heap, channel);
}

static void consume(shm_heap *heap, shm_ref channel)
{
    for (shm_ref ref; (ref = shm_chan_recv(heap, channel, FOR_EVER));) {
        const struct frame *frame = shm_ptr(heap, ref);
        if (frame->pixels[0] != (uint8_t)frame->number ||
            memcmp(frame->pixels, frame->pixels + 1, sizeof frame->pixels - 1) != 0)
            errx(1, "frame %" PRIu64 " is damaged", frame->number);
        printf("frame %" PRIu64 " is intact\n", frame->number);
        shm_release(heap, ref);
    }
    if (errno != EPIPE)
        fail();
    shm_root_cas(heap, CHANNEL_ROOT, channel, 0); /* Drained: the next producer starts afresh. */
}

int main(int argc, char **argv)
{
    char *end = NULL;
    long long count = argc == 3 && strcmp(argv[1], "produce") == 0 ? strtoll(argv[2], &end, 10) : 0;
    if (end ? *end || count < 1 : argc != 2 || strcmp(argv[1], "consume") != 0)
        errx(2, "usage: pipeline produce COUNT | pipeline consume");
    setlinebuf(stdout);

    shm_heap *heap = shm_attach(NULL, SHM_ATTACH_CREATE);
    if (!heap)
        fail();
    shm_ref channel = open_channel(heap);
    if (count > 0)
        produce(heap, channel, (uint64_t)count);
    else
        consume(heap, channel);
    return shm_detach(heap);
}
