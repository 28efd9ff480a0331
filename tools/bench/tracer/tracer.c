/* Counts the cache lines that pass from one worker to another as the library writes to the heap.
 *
 * worker-traced has a copy of the library that calls this file before each store, by way of the
 * hooks that gcc makes for a kernel's address sanitizer. A line is taken when it is written by a
 * client other than its last writer. What the workload itself writes is not seen. */
#include "client/handle/handle.h"
#include "tools/bench/harness/harness.h"
#include "tools/bench/worker/allocator_libshm.h"

#include <sys/mman.h>

struct line {
    _Atomic uint32_t writer, times_taken;
};

struct totals {
    _Atomic uint64_t lines_taken;
    _Atomic uint32_t hottest; /* the most times that one common line was taken */
};

static struct line *lines;
static struct totals *totals;

/* A span's record and its slot bytes are written only by those who use its objects, however many
 * other workers there are. Any worker may write the rest. */
static bool is_common(const struct heap *heap, uint64_t offset)
{
    return offset - heap_offset_of(heap, heap->spans) >= heap->objects.end * sizeof *heap->spans &&
           offset - heap->records.offset >= heap->records.end * PAGE_BYTES;
}

static void note_store(uintptr_t address)
{
    if (!lines)
        return;
    const struct heap *heap = &bench_heap->heap;
    uint64_t offset = address - (uintptr_t)heap->base;
    if (offset >= heap->bytes)
        return;
    struct line *line = &lines[offset / CACHE_LINE];
    if (line->writer == heap->client || atomic_exchange(&line->writer, heap->client) == 0)
        return;
    totals->lines_taken++;
    if (is_common(heap, offset))
        atomic_raise(&totals->hottest, ++line->times_taken);
}

/* The linker and the compiler choose the names below.
 * NOLINTBEGIN(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp) */
#define STORE_HOOK(size)                                                                           \
    void __asan_store##size##_noabort(uintptr_t address);                                          \
    void __asan_store##size##_noabort(uintptr_t address)                                           \
    {                                                                                              \
        note_store(address);                                                                       \
    }

STORE_HOOK(1)
STORE_HOOK(2)
STORE_HOOK(4)
STORE_HOOK(8)
STORE_HOOK(16)

void __asan_storeN_noabort(uintptr_t address, size_t size);
void __asan_handle_no_return(void);
void __real_allocator_open(void);
void __wrap_allocator_open(void);
void __real_allocator_close(void);
void __wrap_allocator_close(void);

void __asan_storeN_noabort(uintptr_t address, size_t size)
{
    for (uintptr_t at = address / CACHE_LINE * CACHE_LINE; at < address + size; at += CACHE_LINE)
        note_store(at);
}

void __asan_handle_no_return(void) {}

void __wrap_allocator_open(void)
{
    __real_allocator_open();
    totals = shared_memory(sizeof *totals);
    lines = mmap(NULL, bench_heap->heap.bytes / CACHE_LINE * sizeof *lines, PROT_READ | PROT_WRITE,
                 MAP_SHARED | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    if (lines == MAP_FAILED)
        fail("cannot map the table of cache lines");
}

void __wrap_allocator_close(void)
{
    lines = NULL;
    answer("lines_taken", (double)totals->lines_taken);
    answer("hottest_taken", totals->hottest);
    __real_allocator_close();
}
/* NOLINTEND(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp) */
