/* Replays the trace on standard input. Each page of an object is written, as the program that
 * asked for it would have, and its first byte is read back before the free.
 *
 * The trace is a file mapping and the table of slots is shared memory, so neither counts towards
 * any allocator's resident memory. */
#include "allocator.h"
#include "trace.h"
#include "workloads.h"

#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

/* Resident memory is sampled this often, and before any large object shrinks or goes. */
enum { EVENTS_PER_SAMPLE = 4096, LARGE_OBJECT = 128 * KIB };

struct replay {
    const struct trace_event *events;
    size_t event_count;
    object_ref *objects;
    size_t slot_count;
};

static struct replay load_trace(void)
{
    struct stat file;
    if (fstat(STDIN_FILENO, &file) != 0 || file.st_size == 0)
        fail("standard input must be a trace file");
    size_t bytes = (size_t)file.st_size;
    struct replay replay = {.event_count = bytes / sizeof(struct trace_event)};
    replay.events = mmap(NULL, bytes, PROT_READ, MAP_SHARED | MAP_POPULATE, STDIN_FILENO, 0);
    if (replay.events == MAP_FAILED)
        fail("cannot map the trace");
    for (size_t i = 0; i < replay.event_count; i++)
        if (replay.events[i].slot >= replay.slot_count)
            replay.slot_count = replay.events[i].slot + 1U;
    replay.objects = shared_memory(replay.slot_count * sizeof *replay.objects);
    return replay;
}

static inline object_ref written(object_ref object, struct trace_event event)
{
    volatile uint8_t *bytes = object_address(checked(object));
    bytes[event.size - 1] = 1;
    for (size_t offset = SMALLEST_PAGE; offset < event.size; offset += SMALLEST_PAGE)
        bytes[offset] = 1;
    bytes[0] = (uint8_t)event.slot;
    return object;
}

static inline void play(object_ref *objects, struct trace_event event)
{
    object_ref *object = &objects[event.slot];
    if (event.call == TRACE_FREE) {
        if (*(volatile uint8_t *)object_address(*object) != (uint8_t)event.slot)
            fail("an object lost its contents");
        object_free(*object);
        *object = 0;
    } else if (event.call == TRACE_ALLOC) {
        *object = written(object_alloc(event.size), event);
    } else if (event.call == TRACE_CALLOC) {
        *object = written(object_calloc(event.size), event);
    } else {
        *object = written(object_realloc(*object, event.size), event);
    }
}

static double timed_pass(struct replay replay)
{
    uint64_t start = now_ns();
    for (size_t i = 0; i < replay.event_count; i++)
        play(replay.objects, replay.events[i]);
    double elapsed = ns_since(start);
    for (uint32_t slot = 0; slot < replay.slot_count; slot++) {
        if (replay.objects[slot])
            object_free(replay.objects[slot]);
        replay.objects[slot] = 0;
    }
    return elapsed;
}

/* The first pass pays for fresh memory, as the program did. The second shows the calls alone. */
void run_replay(void)
{
    struct replay replay = load_trace();
    answer("events", (double)replay.event_count);
    answer("ns", timed_pass(replay));
    answer("again_ns", timed_pass(replay));
}

void run_replay_peak(void)
{
    struct replay replay = load_trace();
    uint64_t peak = 0;
    for (size_t i = 0; i < replay.event_count; i++) {
        struct trace_event event = replay.events[i];
        bool may_fall = event.size >= LARGE_OBJECT && replay.objects[event.slot];
        if (may_fall || (replay.event_count - 1 - i) % EVENTS_PER_SAMPLE == 0) {
            uint64_t resident = allocator_resident_bytes();
            peak = resident > peak ? resident : peak;
        }
        play(replay.objects, event);
    }
    answer("peak_bytes", (double)peak);
}
