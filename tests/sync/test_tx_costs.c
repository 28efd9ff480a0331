/* The work of transactions grows only with their calls. It is counted in steps, never in time. */
#include "client/handle/handle.h"
#include "heap/base/clients.h"
#include "heap/mutex/mutex_log.h"
#include "heap/reap.h"
#include "heap/span/interior.h"
#include "tests/sync/box.h"

static shm_heap *heap;
static uint64_t entries_read, logs_read, searches;

__typeof__(mutex_cursor_next) __real_mutex_cursor_next, __wrap_mutex_cursor_next;
__typeof__(mutex_log_each) __real_mutex_log_each, __wrap_mutex_log_each;
__typeof__(pagealloc_any_free) __real_pagealloc_any_free, __wrap_pagealloc_any_free;

struct mutex_entry *__wrap_mutex_cursor_next(struct mutex_cursor *cursor, uint64_t *what)
{
    entries_read++;
    return __real_mutex_cursor_next(cursor, what);
}

void __wrap_mutex_log_each(const struct heap *reader, uint32_t record, uint32_t use,
                           void (*visit)(const struct mutex_entry *, uint64_t, void *),
                           void *context)
{
    logs_read++;
    __real_mutex_log_each(reader, record, use, visit, context);
}

/* Each walk back through the page map begins with this call. */
bool __wrap_pagealloc_any_free(const struct pagealloc *space, uint32_t page, uint32_t count)
{
    searches++;
    return __real_pagealloc_any_free(space, page, count);
}

static int save(struct box *box, shm_ref ref)
{
    return shm_tx_save(heap, &box->mutex, shm_ptr(heap, ref), sizeof(uint64_t));
}

/* Two long transactions stay open, while short ones come and go in the same slots. */
START_TEST(new_objects_are_told_apart_without_reading_the_logs_again)
{
    enum { NODES = 2000, SHORT = 100 };
    static shm_ref nodes[2][NODES];
    heap = heap_start("64M");
    struct box *boxes[] = {box_new(heap), box_new(heap)}, *brief = box_new(heap);
    box_lock(heap, boxes[0]);
    box_lock(heap, boxes[1]);
    uint64_t calls = 0;
    for (size_t i = 0; i < NODES; i++, calls += 4) {
        for (size_t side = 0; side < 2; side++) {
            nodes[side][i] = require_ref(shm_tx_alloc(heap, &boxes[side]->mutex, 32));
            require_ok(save(boxes[side], nodes[side][i % 2 ? i : i / 2]));
        }
        if (i % SHORT != 0)
            continue;
        box_lock(heap, brief);
        for (size_t j = 0; j < SHORT; j++, calls += 2)
            require_ok(save(brief, require_ref(shm_tx_alloc(heap, &brief->mutex, 32))));
        require_error(save(brief, nodes[0][i]), -1, EINVAL);
        require_ok(shm_tx_abort(heap, &brief->mutex));
    }
    require_ok(shm_flush(heap));
    for (size_t i = 0; i < NODES; i++, calls += 3) {
        require_error(save(boxes[0], nodes[1][i]), -1, EINVAL);
        require_error(shm_tx_free(heap, &boxes[1]->mutex, nodes[0][i]), -1, EINVAL);
        require_ok(shm_tx_free(heap, &boxes[0]->mutex, nodes[0][i]));
    }
    box_unlock(heap, boxes[0]);
    box_unlock(heap, boxes[1]);
    require_le(entries_read, 5 * calls);
    require_only_objects(heap, 3 + NODES);
}
END_TEST

START_TEST(each_large_array_is_searched_for_once)
{
    enum { ARRAYS = 100, SIZE = 2 * MIB, STEP = 256 * KIB };
    shm_ref arrays[ARRAYS];
    heap = heap_start("512M");
    struct box *box = box_new(heap);
    for (size_t size = SIZE; size <= SIZE + STEP; size += STEP) { /* which moves their borders */
        for (size_t i = 0; i < ARRAYS; i++)
            arrays[i] = require_ref(shm_calloc(heap, 1, size));
        box_lock(heap, box);
        searches = 0;
        for (size_t end = size; end > 0; end -= STEP)
            for (size_t i = 0; i < ARRAYS; i++)
                require_ok(save(box, arrays[i] + end - sizeof(uint64_t)));
        require_le(searches, ARRAYS);
        require_error(save(box, arrays[1] + size - 1), -1, EINVAL);
        box_unlock(heap, box);
        for (size_t i = 0; i < ARRAYS; i++)
            require_ok(shm_free(heap, arrays[i]));
    }
}
END_TEST

/* Every log has a free to undo. Half of the mutexes are locked again, and the others are freed. */
START_TEST(dead_holders_logs_are_not_read_once_for_each_other)
{
    enum { MUTEXES = 400 };
    struct box *boxes[MUTEXES];
    pid_t keeper = shmd_start(NULL, "--limit 64M");
    heap = heap_attach(NULL, 0);
    shmd_kill(keeper);
    for (size_t i = 0; i < MUTEXES; i++) {
        boxes[i] = box_new(heap);
        boxes[i]->ref = require_ref(shm_alloc(heap, 64));
    }
    IN_DYING_CHILD () {
        for (size_t i = 0; i < MUTEXES; i++) {
            box_lock(heap, boxes[i]);
            require_ok(shm_tx_free(heap, &boxes[i]->mutex, boxes[i]->ref));
        }
    }
    for (size_t i = 0; i < MUTEXES / 2; i++)
        box_require_undone(heap, boxes[i], 0);
    for (size_t i = MUTEXES / 2; i < MUTEXES; i++)
        boxes[i]->mutex = (shm_mutex){0};
    require(reap_orphans(&heap->heap));
    require_le(logs_read, 2 * MUTEXES);
    for (size_t i = 0; i < MUTEXES; i++) {
        box_lock(heap, boxes[i]);
        require_ok(shm_tx_free(heap, &boxes[i]->mutex, boxes[i]->ref));
        box_unlock(heap, boxes[i]);
    }
}
END_TEST

int main(void)
{
    return RUN_TESTS(
        "costs of transactions", new_objects_are_told_apart_without_reading_the_logs_again,
        each_large_array_is_searched_for_once, dead_holders_logs_are_not_read_once_for_each_other);
}
