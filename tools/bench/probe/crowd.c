/* A crowd of small objects that outlasts each run, so that many measurements share one big heap.
 *
 * A table under a root lists them. Each object's first word is its index in the table. */
#include "probe.h"

#include <string.h>

#define TABLE_ROOT "crowd"

/* These sizes average a little over 107 bytes once rounded: 100 million make 10 GiB. */
enum { LEAST_SIZE = 16, MOST_SIZE = 192 };

/* The control's stand-in for the allocator's records has one byte for each object. */
enum { OBJECTS_PER_RECORD_WORD = 8 };

struct crowd {
    uint64_t capacity, count;
    uint64_t seed; /* carried on, so that no run repeats the one before */
    shm_ref objects[];
};

struct step {
    uint32_t index, size;
};

static struct crowd *find_crowd(void)
{
    attach_heap();
    return shm_ptr(heap, must_get(shm_root_get(heap, TABLE_ROOT)));
}

static void make(struct crowd *crowd, uint64_t index, size_t size)
{
    crowd->objects[index] = must_get(shm_alloc(heap, size));
    words_of(crowd->objects[index])[0] = index;
}

static void drop(const struct crowd *crowd, uint64_t index)
{
    if (words_of(crowd->objects[index])[0] != index)
        fail("an object lost its contents");
    must(shm_free(heap, crowd->objects[index]));
}

/* Adds objects until there are as many as asked. */
void run_populate(void)
{
    attach_heap();
    if (!shm_root_get(heap, TABLE_ROOT)) {
        uint64_t capacity = option("capacity");
        shm_ref table =
            must_get(shm_alloc(heap, sizeof(struct crowd) + capacity * sizeof(shm_ref)));
        *(struct crowd *)shm_ptr(heap, table) = (struct crowd){.capacity = capacity};
        must(shm_root_set(heap, TABLE_ROOT, table));
    }
    struct crowd *crowd = shm_ptr(heap, shm_root_get(heap, TABLE_ROOT));
    uint64_t wanted = option("objects");
    if (wanted > crowd->capacity)
        fail("the table has room for only %zu objects", (size_t)crowd->capacity);
    for (; crowd->count < wanted; crowd->count++)
        make(crowd, crowd->count, random_uniform(&crowd->seed, LEAST_SIZE, MOST_SIZE));
}

static void draw_steps(struct crowd *crowd, struct step *steps, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        steps[i].index = random_uniform(&crowd->seed, 0, (uint32_t)crowd->count - 1);
        steps[i].size = random_uniform(&crowd->seed, LEAST_SIZE, MOST_SIZE);
    }
}

static double time_replacing(struct crowd *crowd, const struct step *steps, size_t count)
{
    uint64_t start = now_ns();
    for (size_t i = 0; i < count; i++) {
        drop(crowd, steps[i].index);
        make(crowd, steps[i].index, steps[i].size);
    }
    return ns_since(start) / (double)count;
}

/* The misses of a step with no allocator: the table's slot, the object, and one word of records.
 * Each load waits for the one before, so the time is what the three misses cost. */
static double time_misses(const struct crowd *crowd, const struct step *steps, size_t count)
{
    /* In the heap, so that it has the same size of pages. */
    size_t bytes = (crowd->count / OBJECTS_PER_RECORD_WORD + 1) * sizeof(uint64_t);
    shm_ref stand_in = must_get(shm_alloc(heap, bytes));
    const volatile uint64_t *records = memset(shm_ptr(heap, stand_in), 0, bytes);
    uint64_t zero = 0;
    uint64_t start = now_ns();
    for (size_t i = 0; i < count; i++) {
        uint64_t index = words_of(crowd->objects[steps[i].index + zero])[0];
        zero = records[index / OBJECTS_PER_RECORD_WORD];
    }
    double elapsed = ns_since(start);
    must(shm_free(heap, stand_in));
    return elapsed / (double)count;
}

/* A new process has yet to map the heap's pages. Those faults are no part of a call's cost. */
static void map_objects(const struct crowd *crowd)
{
    enum { STRIDE = 8 }; /* the kernel maps a page's neighbours with it */
    for (uint64_t index = 0; index < crowd->count; index += STRIDE)
        (void)words_of(crowd->objects[index])[0];
}

/* Replaces objects drawn from the whole crowd, and then runs the control. */
void run_scatter(void)
{
    struct crowd *crowd = find_crowd();
    size_t count = option("steps");
    struct step *steps = shared_memory(count * sizeof *steps);
    map_objects(crowd);
    draw_steps(crowd, steps, count);
    time_replacing(crowd, steps, count);
    draw_steps(crowd, steps, count);
    answer("ns", time_replacing(crowd, steps, count));
    draw_steps(crowd, steps, count);
    answer("control_ns", time_misses(crowd, steps, count));
}

/* Frees about half of the crowd: single objects at random, which leaves holes in spans, and runs
 * of neighbours, which leaves holes of many lengths between them. The rest close ranks. */
void run_fragment(void)
{
    enum { LONGEST_RUN = 1 << 15, RUNS_PER_FREED_RUN = 4, OBJECTS_PER_FREED_OBJECT = 3 };
    struct crowd *crowd = find_crowd();
    uint64_t kept = 0;
    for (uint64_t index = 0; index < crowd->count;) {
        uint64_t end = index + random_log_uniform(&crowd->seed, 1, LONGEST_RUN);
        bool whole_run = random_next(&crowd->seed) % RUNS_PER_FREED_RUN == 0;
        for (; index < end && index < crowd->count; index++) {
            if (whole_run || random_next(&crowd->seed) % OBJECTS_PER_FREED_OBJECT == 0) {
                drop(crowd, index);
            } else {
                crowd->objects[kept] = crowd->objects[index];
                words_of(crowd->objects[kept])[0] = kept;
                kept++;
            }
        }
    }
    crowd->count = kept;
    answer("objects", (double)kept);
}
