/* Debug mode, and annotations for memcheck. docs/debugging.md says what they catch.
 *
 * Page protections and memcheck's marks belong to one process, and no other process can remove
 * them. So they are put only on spans that the thread owns, where no one else can allocate, and are
 * removed before the span is given back. That is why they raise no false alarm.
 *
 * An mcache with `debug` set takes no fast path. The functions here that take an mcache are called
 * only when `debug` is set, unless they say otherwise. */
#ifndef SHM_CLIENT_DIAGNOSE_DEBUG_H
#define SHM_CLIENT_DIAGNOSE_DEBUG_H

#include "client/handle/mcache.h"
#include "heap/span/object.h"

enum { DEBUG_POISON = 1, DEBUG_MEMCHECK = 2 };
enum { DEBUG_POISON_BYTE = 0xdb, DEBUG_RED_ZONE = 16 };

/* Sets the DEBUG_ flags that SHM_DEBUG and Valgrind ask for. EINVAL if it makes no sense. */
int debug_choose(unsigned *flags);

/* The bytes to set aside for a small manual object. Any mcache may be passed. */
static inline size_t debug_padded(const struct mcache *cache, size_t size)
{
    return unlikely(cache->debug & DEBUG_MEMCHECK) ? min_u64(size + DEBUG_RED_ZONE, MAX_SMALL_SIZE)
                                                   : size;
}

/* True for a small span whose owner, in any process, runs under memcheck. */
static inline bool debug_has_red_zones(const struct mspan *span)
{
    return unlikely(load_relaxed(&span->has_red_zones));
}

/* Call the first when the thread starts to scan a small span, and the second just before it gives
 * the span up. */
void debug_watch_span(struct mcache *cache, struct mspan *span);
void debug_release_span(struct mcache *cache, const struct span_view *view);

/* Allows the first `size` bytes of a slot that has been taken, and forbids the rest. */
void debug_open_slot(struct mcache *cache, shm_ref ref, size_t size);

/* Poisons memory that is about to be freed. */
void debug_poison(const struct mcache *cache, shm_ref ref, uint64_t bytes);

/* Tells memcheck that an object in a span that the thread owns has been freed. */
void debug_forbid_freed(struct mcache *cache, shm_ref ref, uint64_t bytes);

/* Keeps a freed large span out of use, and protected, for a while. A span that is longer than half
 * the quarantine is first cut to that length. */
void debug_quarantine(struct mcache *cache, struct span_view *view);

/* Gives back the spans in quarantine. */
void debug_flush(struct mcache *cache);

/* Allows all of a live object's usable bytes. Any handle may be passed. */
void debug_allow_object(const shm_heap *handle, shm_ref ref, uint64_t bytes);

/* Removes every page protection and memcheck mark. A fork child needs this, because it inherits the
 * marks but does not own the spans that they are on. */
void debug_lift_all(const shm_heap *handle);

#endif
