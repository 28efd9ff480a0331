/* Preloaded into a program, writes its calls to malloc as a trace, $BENCH_TRACES/PID.
 *
 * The calls are served by glibc, with a header before each object that remembers its slot.
 * Aligned allocations are recorded as plain ones. A fork child records nothing until it execs. */
#include "tools/bench/worker/trace.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <malloc.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define EXPORTED __attribute__((visibility("default")))

void *__libc_memalign(size_t align, size_t size);
void __libc_free(void *block);

enum { BUFFERED_EVENTS = 1 << 16, MAX_SLOTS = 1 << 26, MAX_SIZE = INT32_MAX };

struct header {
    void *block;
    uint32_t slot, size;
};

/* The lock guards everything below it. */
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static struct trace_event events[BUFFERED_EVENTS];
static size_t event_count;
static uint32_t free_slots[MAX_SLOTS];
static uint32_t free_slot_count, slot_count;
static pid_t recorded_process;

static void write_events(void)
{
    const char *directory = getenv("BENCH_TRACES");
    size_t bytes = event_count * sizeof *events;
    event_count = 0;
    if (!directory || getpid() != recorded_process)
        return;
    char path[PATH_MAX];
    snprintf(path, sizeof path, "%s/%d", directory, recorded_process);
    int file = open(path, O_WRONLY | O_CREAT | O_APPEND | O_CLOEXEC, S_IRUSR | S_IWUSR);
    if (file < 0 || write(file, events, bytes) != (ssize_t)bytes)
        abort();
    close(file);
}

__attribute__((destructor)) static void write_last_events(void)
{
    pthread_mutex_lock(&lock);
    write_events();
    pthread_mutex_unlock(&lock);
}

/* Gives a new object its slot, and takes a freed one's back. */
static void record(enum trace_call call, struct header *header)
{
    pthread_mutex_lock(&lock);
    if (!recorded_process)
        recorded_process = getpid();
    if (call == TRACE_FREE)
        free_slots[free_slot_count++] = header->slot;
    else if (call != TRACE_REALLOC)
        header->slot = free_slot_count ? free_slots[--free_slot_count] : slot_count++;
    if (slot_count > MAX_SLOTS)
        abort();
    events[event_count++] =
        (struct trace_event){header->slot & (MAX_SLOTS - 1), call, header->size ? header->size : 1};
    if (event_count == BUFFERED_EVENTS)
        write_events();
    pthread_mutex_unlock(&lock);
}

static struct header *header_of(void *object)
{
    return (struct header *)object - 1;
}

static void *take(size_t size, size_t align)
{
    size_t offset = align > sizeof(struct header) ? align : sizeof(struct header);
    char *block = size <= MAX_SIZE ? __libc_memalign(offset, offset + size) : NULL;
    if (!block) {
        errno = ENOMEM;
        return NULL;
    }
    *header_of(block + offset) = (struct header){.block = block, .size = (uint32_t)size};
    return block + offset;
}

static void *take_recorded(enum trace_call call, size_t size, size_t align)
{
    void *object = take(size, align);
    if (object)
        record(call, header_of(object));
    return object;
}

/* NOLINTBEGIN(readability-inconsistent-declaration-parameter-name): glibc's names are reserved */

EXPORTED void *malloc(size_t size)
{
    return take_recorded(TRACE_ALLOC, size, 0);
}

EXPORTED void *calloc(size_t count, size_t size)
{
    size_t total;
    if (__builtin_mul_overflow(count, size, &total))
        total = SIZE_MAX;
    void *object = take_recorded(TRACE_CALLOC, total, 0);
    return object ? memset(object, 0, total) : NULL;
}

EXPORTED void *realloc(void *object, size_t size)
{
    if (!object)
        return take_recorded(TRACE_ALLOC, size, 0);
    void *moved = take(size, 0);
    if (!moved)
        return NULL;
    struct header old = *header_of(object);
    memcpy(moved, object, size < old.size ? size : old.size);
    __libc_free(old.block);
    header_of(moved)->slot = old.slot;
    record(TRACE_REALLOC, header_of(moved));
    return moved;
}

EXPORTED void free(void *object)
{
    if (!object)
        return;
    record(TRACE_FREE, header_of(object));
    __libc_free(header_of(object)->block);
}

EXPORTED void *memalign(size_t align, size_t size)
{
    return take_recorded(TRACE_ALLOC, size, align);
}

EXPORTED void *aligned_alloc(size_t align, size_t size)
{
    return take_recorded(TRACE_ALLOC, size, align);
}

EXPORTED int posix_memalign(void **object, size_t align, size_t size)
{
    *object = take_recorded(TRACE_ALLOC, size, align);
    return *object ? 0 : ENOMEM;
}

EXPORTED size_t malloc_usable_size(void *object)
{
    return object ? header_of(object)->size : 0;
}

/* NOLINTEND(readability-inconsistent-declaration-parameter-name) */
