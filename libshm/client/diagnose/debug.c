/* Debug mode, and annotations for memcheck. */
#include "client/diagnose/debug.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "heap/span/mcentral.h"
#include "heap/span/mheap.h"
#include "os/error.h"
#include "os/mem.h"
#include "os/memcheck.h"
#include "os/setting.h"

/* Poisoning a huge object that was hardly touched would make all of it resident. */
#define MOST_POISON ((uint64_t)64 << 20)

/* A quarantine is as large as the largest budget, and at least this. It is not drawn from the pool.
 */
#define LEAST_QUARANTINE ((uint64_t)256 << 10)

int debug_choose(unsigned *flags)
{
    const char *text = setting("SHM_DEBUG");
    *flags = memcheck_is_running() ? DEBUG_MEMCHECK : 0;
    if (!text)
        return 0;
    if (strcmp(text, "0") != 0 && strcmp(text, "1") != 0)
        return error_set(EINVAL, "SHM_DEBUG is \"%.40s\"; set it to 1 or 0", text);
    *flags = *text == '1' ? *flags | DEBUG_POISON : 0;
    return 0;
}

/* Whether freed large objects are made to fault. Under memcheck they are not, because memcheck
 * reports the access itself. */
static bool uses_faults(unsigned flags)
{
    return flags == DEBUG_POISON;
}

static char *base_of(const struct debugger *debugger)
{
    return debugger->handle->heap.base;
}

/* ---- Marks ---- */

static void forget_free(struct described_free *entry)
{
    if (entry->ref)
        memcheck_forget(entry->description);
    entry->ref = 0;
}

static void allow(struct debugger *debugger, shm_ref start, uint64_t bytes)
{
    if (!(debugger->handle->debug & DEBUG_MEMCHECK))
        return;
    memcheck_allow(base_of(debugger) + start, bytes);
    for (unsigned i = 0; i < DESCRIBED_FREES; i++)
        if (debugger->frees[i].ref - start < bytes)
            forget_free(&debugger->frees[i]);
}

/* Objects are not registered as memcheck's heap blocks, because it would report as a leak any block
 * that another process frees or keeps. A freed range only gets a description, which adds the stack
 * of the free to a report and has no other effect. */
void debug_forbid_freed(struct debugger *debugger, shm_ref ref, uint64_t bytes)
{
    if (!(debugger->handle->debug & DEBUG_MEMCHECK))
        return;
    struct described_free *oldest = &debugger->frees[debugger->free_count++ % DESCRIBED_FREES];
    forget_free(oldest);
    *oldest = (struct described_free){
        ref, memcheck_describe(base_of(debugger) + ref, bytes, "freed libshm object")};
    memcheck_forbid(base_of(debugger) + ref, bytes);
}

void debug_watch_span(const struct debugger *debugger, struct mspan *span)
{
    if (!(debugger->handle->debug & DEBUG_MEMCHECK))
        return;
    const struct size_class *info = span_class_info(span->span_class);
    const _Atomic uint8_t *slots = (void *)(base_of(debugger) + span->slots);
    store_relaxed(&span->has_red_zones, 1); /* no one may grow an object into its red zone */
    for (uint64_t index = 0; index < info->nelems; index++)
        if (load_acquire(&slots[index]) == SLOT_FREE)
            memcheck_forbid(base_of(debugger) + span->start + index * info->size, info->size);
}

void debug_release_span(struct debugger *debugger, const struct span_view *view)
{
    allow(debugger, view->start, view->npages * PAGE_BYTES);
    store_relaxed(&view->span->has_red_zones, 0);
}

void debug_open_slot(struct debugger *debugger, shm_ref ref, size_t size, uint64_t slot_bytes)
{
    if (!(debugger->handle->debug & DEBUG_MEMCHECK))
        return;
    allow(debugger, ref, slot_bytes);
    memcheck_forbid(base_of(debugger) + ref + size, slot_bytes - size);
}

void debug_allow_object(const shm_heap *handle, shm_ref ref, uint64_t bytes)
{
    if (handle->debug & DEBUG_MEMCHECK)
        memcheck_allow(handle->heap.base + ref, bytes);
}

void debug_poison(const struct debugger *debugger, shm_ref ref, uint64_t bytes)
{
    if (!(debugger->handle->debug & DEBUG_POISON))
        return;
    debug_allow_object(debugger->handle, ref, bytes);
    memset(base_of(debugger) + ref, DEBUG_POISON_BYTE, min_u64(bytes, MOST_POISON));
}

void debug_lift_all(const shm_heap *handle)
{
    const struct heap *heap = &handle->heap;
    uint64_t end = max_u64(pagealloc_opened(&heap->objects) * PAGE_BYTES, OBJECTS_OFFSET);
    if (uses_faults(handle->debug) && heap->writable)
        mem_unfault(heap->base, heap->bytes);
    debug_allow_object(handle, OBJECTS_OFFSET, end - OBJECTS_OFFSET);
}

/* ---- The quarantine ----
 *
 * The quarantine holds large spans that have been freed and that the thread still owns. Unlike
 * cached spans they are not marked OWNER_IDLE, so no sweeper takes them. If the thread is killed,
 * the reaper frees them. */

/* Applies mem_fault or mem_unfault. The kernel's pages may be larger than the heap's. */
static bool protect(const struct debugger *debugger, const struct span_view *view,
                    bool (*change)(void *address, size_t bytes))
{
    uint64_t page = (uint64_t)getpagesize();
    uint64_t start = round_up(view->start, page);
    uint64_t end = (view->start + view->elemsize) / page * page;
    return !uses_faults(debugger->handle->debug) || start >= end ||
           change(base_of(debugger) + start, end - start);
}

static void release_oldest(struct debugger *debugger)
{
    struct span_view view;
    if (mspan_snapshot(&debugger->handle->heap, debugger->quarantine[0], &view)) {
        debugger->quarantine_bytes -= view.elemsize;
        /* Changing part of a mapping splits it, which fails at the kernel's limit on mappings.
         * Lifting the protection from the whole heap splits nothing, so that cannot fail. */
        if (!protect(debugger, &view, mem_unfault))
            debug_lift_all(debugger->handle);
        allow(debugger, view.start, view.elemsize);
        mspan_discard(&debugger->handle->heap, view.id);
    }
    debugger->quarantine_count--;
    memmove(debugger->quarantine, debugger->quarantine + 1,
            debugger->quarantine_count * sizeof *debugger->quarantine);
}

void debug_flush(struct debugger *debugger)
{
    while (debugger->quarantine_count > 0)
        release_oldest(debugger);
}

void debug_quarantine(struct debugger *debugger, struct span_view *view, uint64_t budget_ceiling)
{
    uint64_t most_bytes = max_u64(budget_ceiling, LEAST_QUARANTINE);
    uint32_t most_pages = (uint32_t)(most_bytes / 2 / PAGE_BYTES);
    if (view->npages > most_pages && mheap_shrink_span(&debugger->handle->heap, view, most_pages)) {
        view->npages = most_pages;
        view->elemsize = most_pages * PAGE_BYTES;
    }
    while (debugger->quarantine_count == QUARANTINED_SPANS ||
           (debugger->quarantine_count > 0 &&
            debugger->quarantine_bytes + view->elemsize > most_bytes))
        release_oldest(debugger);
    debugger->quarantine[debugger->quarantine_count++] = view->id;
    debugger->quarantine_bytes += view->elemsize;
    protect(debugger, view, mem_fault);
    debug_forbid_freed(debugger, view->start, view->elemsize);
}
