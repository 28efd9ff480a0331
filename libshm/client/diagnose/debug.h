/* Debug mode, and annotations for memcheck. docs/debugging.md says what they catch.
 *
 * Page protections and memcheck's marks belong to one process, and no other process can remove
 * them. So they are put only on spans that the thread owns, where no one else can allocate, and are
 * removed before the span is given back. That is why they raise no false alarm.
 *
 * A thread of a handle with `debug` set takes no fast path. The functions here are called only for
 * such a handle, unless they say otherwise. */
#ifndef SHM_CLIENT_DIAGNOSE_DEBUG_H
#define SHM_CLIENT_DIAGNOSE_DEBUG_H

#include "client/handle/handle.h"
#include "heap/span/object.h"

enum { DEBUG_POISON = 1, DEBUG_MEMCHECK = 2 };
enum { DEBUG_POISON_BYTE = 0xdb, DEBUG_RED_ZONE = 16 };

enum { QUARANTINED_SPANS = 64, DESCRIBED_FREES = 256 };

/* One thread's state. */
struct debugger {
    shm_heap *handle;
    uint64_t quarantine_bytes;
    uint32_t quarantine_count;
    uint32_t quarantine[QUARANTINED_SPANS]; /* oldest first */
    uint32_t free_count;
    struct described_free {
        shm_ref ref; /* 0 in an unused entry */
        size_t description;
    } frees[DESCRIBED_FREES]; /* the latest that memcheck has been told of */
};

/* Sets the DEBUG_ flags that SHM_DEBUG and Valgrind ask for. EINVAL if it makes no sense. */
int debug_choose(unsigned *flags);

/* The bytes to set aside for a small manual object. The flags may be 0. */
static inline size_t debug_padded(unsigned flags, size_t size)
{
    return unlikely(flags & DEBUG_MEMCHECK) ? min_u64(size + DEBUG_RED_ZONE, MAX_SMALL_SIZE) : size;
}

/* True for a small span whose owner, in any process, runs under memcheck. */
static inline bool debug_has_red_zones(const struct mspan *span)
{
    return unlikely(load_relaxed(&span->has_red_zones));
}

/* Call the first when the thread starts to scan a small span, and the second just before it gives
 * the span up. */
void debug_watch_span(const struct debugger *debugger, struct mspan *span);
void debug_release_span(struct debugger *debugger, const struct span_view *view);

/* Allows the first `size` bytes of a slot that has been taken, and forbids the rest. */
void debug_open_slot(struct debugger *debugger, shm_ref ref, size_t size, uint64_t slot_bytes);

/* Poisons memory that is about to be freed. */
void debug_poison(const struct debugger *debugger, shm_ref ref, uint64_t bytes);

/* Tells memcheck that an object in a span that the thread owns has been freed. */
void debug_forbid_freed(struct debugger *debugger, shm_ref ref, uint64_t bytes);

/* Keeps a freed large span out of use, and protected, for a while. The quarantine is as large as
 * `budget_ceiling`, and a span that is longer than half of it is first cut to that length. */
void debug_quarantine(struct debugger *debugger, struct span_view *view, uint64_t budget_ceiling);

/* Gives back the spans in quarantine. */
void debug_flush(struct debugger *debugger);

/* Allows all of a live object's usable bytes. Any handle may be passed. */
void debug_allow_object(const shm_heap *handle, shm_ref ref, uint64_t bytes);

/* Removes every page protection and memcheck mark. A fork child needs this, because it inherits the
 * marks but does not own the spans that they are on. */
void debug_lift_all(const shm_heap *handle);

#endif
