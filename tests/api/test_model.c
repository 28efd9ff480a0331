/* Several processes act at random on one heap, against a model of it.
 *
 * The model is a table of slots, each empty or describing one live object. A worker claims a slot
 * before it acts on it, so workers run in parallel and take over each other's objects. Between
 * rounds the workers are idle or dead, and the whole heap is compared with the model. */
#include "heap/base/heap.h"
#include "tests/support/objects.h"

#include <stdatomic.h>

enum { WORKERS = 4, ROUNDS = 4, STEPS = 15000, SLOTS = 4096, ALIGNMENTS = 22 };

struct object {
    shm_ref ref;
    size_t usable;
    uint64_t tag;
};

struct slot {
    atomic_bool claimed;
    struct object object;
};

/* Whether the limit is below what the workers want, so that ENOMEM is a right answer. */
static bool tight;

static bool was_refused(shm_ref ref)
{
    require_msg(ref || (tight && errno == ENOMEM), "%s", shm_last_error());
    return !ref;
}

static size_t pick_size(struct random *random)
{
    return random_size(random, random_below(random, 100) ? 4 * KIB : 512 * KIB);
}

static struct object adopt(shm_heap *heap, shm_ref ref, size_t size, struct random *random)
{
    struct object object = {ref, shm_usable_size(heap, ref), random_next(random)};
    require_le(size, object.usable);
    require_eq(ref % (object.usable == 8 || object.usable == 24 ? 8 : 16), 0);
    stamp(heap, ref, object.usable, object.tag);
    return object;
}

static struct object create(shm_heap *heap, struct random *random)
{
    size_t size = pick_size(random);
    uint64_t choice = random_below(random, 16);
    size_t align = choice == 0 ? (size_t)1 << random_below(random, ALIGNMENTS) : 1;
    bool zeroed = choice > 10;
    shm_ref ref = choice == 0 ? shm_alloc_aligned(heap, size, align)
                  : zeroed    ? shm_calloc(heap, size, 1)
                              : shm_alloc(heap, size);
    if (was_refused(ref))
        return (struct object){0};
    require_eq((uintptr_t)shm_ptr(heap, ref) % align, 0);
    require(!zeroed || is_zeroed(heap, ref, size));
    return adopt(heap, ref, size, random);
}

static void require_intact(shm_heap *heap, struct object object)
{
    require_eq(shm_usable_size(heap, object.ref), object.usable);
    require(has_stamp(heap, object.ref, object.usable, object.tag));
}

static struct object change(shm_heap *heap, struct object object, struct random *random)
{
    if (!object.ref)
        return create(heap, random);
    require_intact(heap, object);
    if (random_below(random, 4)) {
        require_ok(shm_free(heap, object.ref));
        return (struct object){0};
    }
    size_t size = pick_size(random);
    shm_ref ref = shm_realloc(heap, object.ref, size);
    if (was_refused(ref))
        return object;
    require(has_stamp(heap, ref, size < object.usable ? size : object.usable, object.tag));
    return adopt(heap, ref, size, random);
}

static void work(shm_heap *heap, struct slot *slots, struct random random)
{
    for (int step = 0; step < STEPS; step++) {
        struct slot *slot = &slots[random_below(&random, SLOTS)];
        if (atomic_exchange(&slot->claimed, true))
            continue;
        slot->object = change(heap, slot->object, &random);
        atomic_store(&slot->claimed, false);
        if (random_below(&random, 3000) == 0)
            require_ok(shm_flush(heap));
    }
}

static int by_address(const void *left, const void *right)
{
    shm_ref first = ((const struct object *)left)->ref;
    shm_ref second = ((const struct object *)right)->ref;
    return (first > second) - (first < second);
}

static void require_heap_matches(shm_heap *heap, const struct slot *slots)
{
    static struct object objects[SLOTS];
    size_t count = 0;
    size_t bytes = 0;
    for (size_t i = 0; i < SLOTS; i++)
        if (slots[i].object.ref)
            objects[count++] = slots[i].object;
    qsort(objects, count, sizeof *objects, by_address);
    for (size_t i = 0; i < count; i++) {
        require_intact(heap, objects[i]);
        require(i == 0 || objects[i - 1].ref + objects[i - 1].usable <= objects[i].ref);
        bytes += objects[i].usable;
    }
    struct shm_stats stats = stats_of(heap);
    require_eq(stats.live_objects, count);
    require_eq(stats.live_bytes, bytes);
    require_heap_sound();
}

/* Workers differ in how they come by the heap and in how they leave it. */
static pid_t start_worker(shm_heap *inherited, struct slot *slots, unsigned number)
{
    pid_t worker;
    IN_CHILD (worker) {
        shm_heap *heap = number & 1 ? inherited : heap_attach(NULL, 0);
        work(heap, slots, random_stream(number));
        if (number & 2)
            require_ok(shm_detach(heap));
    }
    return worker;
}

static void require_work_matches_model(shm_heap *heap)
{
    struct slot *slots = shared_memory(SLOTS * sizeof *slots);
    for (unsigned round = 0; round < (soaking() ? 50 * ROUNDS : ROUNDS); round++) {
        pid_t workers[WORKERS];
        for (unsigned i = 0; i < WORKERS; i++)
            workers[i] = start_worker(heap, slots, round * WORKERS + i);
        require_heap_sound();
        work(heap, slots, random_stream(~(uint64_t)round));
        require_ok(shm_trim(heap));
        for (unsigned i = 0; i < WORKERS; i++)
            child_join(workers[i]);
        wait_for_clients(heap, 1);
        require_heap_matches(heap, slots);
    }
    for (size_t i = 0; i < SLOTS; i++)
        require_ok(shm_free(heap, slots[i].object.ref));
    require_heap_empty(heap);
}

START_TEST(random_work_by_several_processes_matches_the_model)
{
    require_work_matches_model(heap_start("1G"));
}
END_TEST

START_TEST(random_work_at_the_limit_matches_the_model)
{
    tight = true;
    shm_heap *heap = heap_start("3M");
    require_work_matches_model(heap);
    require_le(1, ((struct heap *)heap)->header->counters.failed_allocations);
}
END_TEST

int main(void)
{
    return RUN_TESTS("model", random_work_by_several_processes_matches_the_model,
                     random_work_at_the_limit_matches_the_model);
}
