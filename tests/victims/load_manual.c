/* Manual objects, small and large, which pass between the workers through a table of cells. */
#include "tests/victims/load.h"

enum { CELLS = 128 };

static _Atomic shm_ref *cells;

static void set_up(void)
{
    cells = shared_memory(CELLS * sizeof *cells);
}

static void discard(shm_ref ref)
{
    if (!ref)
        return;
    require_eq(label_check(ref), ref);
    require_ok(shm_free(heap, ref));
}

static shm_ref allocate(size_t size)
{
    size_t align = one_in(8) ? (size_t)2048 << below(6) : 0;
    bool zeroes = !align && one_in(4);
    shm_ref ref = align    ? shm_alloc_aligned(heap, size, align)
                  : zeroes ? shm_calloc(heap, 1, size)
                           : shm_alloc(heap, size);
    if (!WORKED(ref != 0))
        return 0;
    require((!align || ref % align == 0) && (!zeroes || is_zeroed(heap, ref, size)));
    label_write(ref, size, ref);
    return ref;
}

static shm_ref resize(shm_ref old, size_t size)
{
    require_eq(label_check(old), old);
    struct label label = *(struct label *)shm_ptr(heap, old);
    shm_ref ref = shm_realloc(heap, old, size);
    if (!WORKED(ref != 0))
        return old;
    size_t kept = size < label.size ? size : label.size;
    require(has_stamp(heap, ref + sizeof label, kept - sizeof label, label.tag + label.size));
    label_write(ref, size, ref);
    return ref;
}

static void operate(void)
{
    risk_objects(1);
    shm_ref ref = one_in(3) ? atomic_exchange(&cells[below(CELLS)], 0) : 0;
    if (ref) {
        risk_objects(1);
        ref = resize(ref, some_size());
        risk_objects(-1);
    } else {
        ref = allocate(some_size());
    }
    discard(atomic_exchange(&cells[below(CELLS)], ref));
    if (one_in(100))
        require_ok(shm_free(heap, shm_calloc(heap, 5, load_limit / 8)));
    risk_objects(-1);
}

static void audit(void)
{
    for (size_t cell = 0; cell < CELLS; cell++)
        discard(cells[cell]);
}

FEATURE("manual objects", 2 * USUAL, set_up, operate, audit)
