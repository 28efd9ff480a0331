/* Workloads that build a set of objects and then free it all. */
#include "allocator.h"
#include "crew.h"
#include "workloads.h"

enum {
    STEPS_PER_CLOCK_READING = 4096,
    BUFFERS = 16,
    FIRST_BUFFER_SIZE = 16,
    GROWTH_DIVISOR = 8, /* a buffer grows by an eighth, as a Python list does */
};

/* A step is one allocation and its free. */
static void batch(struct worker *worker)
{
    size_t count = option("count");
    size_t size = option("size");
    object_ref *objects = shared_memory(count * sizeof *objects);
    uint64_t steps;
    worker_start(worker);
    do {
        for (steps = 0; steps < STEPS_PER_CLOCK_READING; steps += count) {
            for (size_t i = 0; i < count; i++)
                objects[i] = object_make(size, i);
            for (size_t i = 0; i < count; i++)
                object_drop(objects[i], i);
        }
    } while (worker_continues(worker, steps));
}

void run_batch(void)
{
    crew_run((unsigned)option("workers"), batch, NULL);
}

/* Buffers grow in turn, so each has neighbours in its way. A step is one realloc. */
static void grow_buffers(struct worker *worker)
{
    size_t most = option("most");
    object_ref buffers[BUFFERS];
    uint64_t steps;
    worker_start(worker);
    do {
        steps = 0;
        for (size_t i = 0; i < BUFFERS; i++)
            buffers[i] = object_make(FIRST_BUFFER_SIZE, i);
        for (size_t size = FIRST_BUFFER_SIZE; size < most; steps += BUFFERS) {
            size += size / GROWTH_DIVISOR + FIRST_BUFFER_SIZE;
            for (size_t i = 0; i < BUFFERS; i++) {
                buffers[i] = checked(object_realloc(buffers[i], size));
                ((volatile char *)object_address(buffers[i]))[size - 1] = 1;
            }
        }
        for (size_t i = 0; i < BUFFERS; i++)
            object_drop(buffers[i], i);
    } while (worker_continues(worker, steps));
}

void run_realloc(void)
{
    crew_run((unsigned)option("workers"), grow_buffers, NULL);
}
