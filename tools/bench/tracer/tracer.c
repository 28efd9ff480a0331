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
    _Atomic uint64_t hottest; /* times_taken << 32 | the number of the line */
};

static struct line *lines;
static struct totals *totals;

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
    uint64_t mine = (uint64_t)++line->times_taken << 32 | offset / CACHE_LINE;
    for (uint64_t hottest = totals->hottest; hottest < mine;)
        atomic_compare_exchange_weak(&totals->hottest, &hottest, mine);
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
    answer("hottest_taken", (double)(totals->hottest >> 32));
    answer("hottest_offset", (double)(uint32_t)totals->hottest * CACHE_LINE);
    __real_allocator_close();
}
/* NOLINTEND(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp) */
