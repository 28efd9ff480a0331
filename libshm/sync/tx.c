/* Adding to the transaction of a mutex that the thread holds.
 *
 * An entry is in the log before the change that it describes is made. An object that a transaction
 * has allocated has SLOT_TAGGED in its slot byte, and one that it will free has
 * SLOT_FREE_AT_COMMIT. heap/mutex/mutex_end.h says how the entries are carried out. */
#include <errno.h>
#include <inttypes.h>
#include <string.h>

#include "client/api/alloc.h"
#include "client/api/lookup.h"
#include "client/cache/grow.h"
#include "client/cache/limit.h"
#include "client/diagnose/debug.h"
#include "client/diagnose/profile.h"
#include "heap/base/lock.h"
#include "heap/span/interior.h"
#include "heap/span/region_span.h"
#include "os/error.h"
#include "sync/locked_mutex.h"

enum {
    BLOCKS_PAST_LIMIT = 16,
    LEAST_PIECE = 64, /* of a range that is split at the end of a record */
};

/* ---- The log ---- */

/* The unused end of the record that the log's top lies in. */
struct room {
    char *start;
    size_t bytes;
};

static inline struct room room_at_top(const struct locked_mutex *locked)
{
    uint64_t top = load_relaxed(&locked->log->top);
    uint32_t used = (uint32_t)top;
    if (likely(!mutex_top_block(top)))
        return (struct room){locked->log->bytes + used, sizeof locked->log->bytes - used};
    struct mutex_block *block = mutex_record(locked->cache->heap, mutex_top_block(top));
    return (struct room){block->bytes + used, sizeof block->bytes - used};
}

static bool try_to_extend(struct mcache *cache, void *context)
{
    const struct locked_mutex *locked = context;
    if (mutex_log_depth(cache->heap, locked->log) < BLOCKS_PAST_LIMIT)
        return mutex_log_extend(cache->heap, locked->record, PAST_LIMIT);
    return !grow_must_wait(cache, 1) && mutex_log_extend(cache->heap, locked->record, WITHIN_LIMIT);
}

static __attribute__((noinline)) bool extend(struct locked_mutex locked)
{
    if (try_to_extend(locked.cache, &locked) ||
        limit_retry(locked.cache, MUTEX_BLOCK_BYTES, try_to_extend, &locked))
        return true;
    int shortage = error_shortage();
    error_set(ENOMEM, "the transaction's log cannot grow: %s", error_text());
    error_set_shortage(shortage);
    return false;
}

/* Makes room for an entry and `bytes` more. False with the error set. */
static inline bool make_room(const struct locked_mutex *locked, size_t bytes)
{
    return likely(room_at_top(locked).bytes >= sizeof(struct mutex_entry) + bytes) ||
           extend(*locked);
}

static inline void note_use(const struct locked_mutex *locked, uint32_t uses)
{
    store_release(&locked->log->uses, load_relaxed(&locked->log->uses) | uses);
}

static inline void raise_top(const struct locked_mutex *locked, size_t bytes)
{
    /* Commit point. Pairs with the acquire in mutex_cursor_of. The fence keeps the compiler from
     * making the change ahead of its entry. */
    store_release(&locked->log->top, load_relaxed(&locked->log->top) + bytes);
    atomic_signal_fence(memory_order_seq_cst);
}

/* There must be room. */
static struct mutex_entry *log_object(const struct locked_mutex *locked, enum mutex_entry_kind kind,
                                      shm_ref ref)
{
    struct mutex_entry *entry = (void *)room_at_top(locked).start;
    store_relaxed(&entry->what, mutex_what(kind, ref, 0));
    raise_top(locked, sizeof *entry);
    return entry;
}

/* The thread's `new_objects` gives, for an object, the turn at a mutex in which it was allocated.
 * It is filled in as long logs are searched, from the top down. So a search can end at the first
 * object that it has for this turn. */
static bool search_log(const struct locked_mutex *locked, shm_ref ref)
{
    struct mcache *cache = locked->cache;
    struct word_map *index = &cache->mutexes.new_objects;
    const _Atomic uint64_t *word = (const void *)(cache->base + load_relaxed(&locked->log->mutex));
    uint64_t turn = load_relaxed(word) | MUTEX_CONTENDED;
    if (word_map_get(index, ref) == turn)
        return true;
    struct mutex_cursor cursor = mutex_cursor_of(cache->heap, locked->record);
    bool is_indexing = mutex_top_block(cursor.top), found = false;
    for (uint64_t what; (is_indexing || !found) && mutex_cursor_next(&cursor, &what);) {
        shm_ref object = mutex_what_offset(what);
        if (mutex_what_kind(what) != MUTEX_ALLOC)
            continue;
        if (word_map_get(index, object) == turn)
            break;
        found |= object == ref;
        if (is_indexing && !word_map_put(index, object, turn)) {
            word_map_clear(index);
            is_indexing = false;
        }
    }
    return found;
}

/* For an object that some open transaction has allocated. Another thread has no business with such
 * an object, so the log is searched only if this one has several that could have. */
static bool has_allocated(const struct locked_mutex *locked, shm_ref ref)
{
    return load_relaxed(&locked->log->uses) & MUTEX_USES_NEW &&
           (locked->cache->mutexes.allocating == 1 || search_log(locked, ref));
}

/* ---- Saving ---- */

/* Logs the bytes from `offset` up to `end`, in as many pieces as it takes. No word is split, so the
 * undo sees a condition variable whole. */
static inline bool log_bytes(const struct locked_mutex *locked, const struct enclosure *object,
                             enum mutex_entry_kind kind, uint64_t offset, uint64_t end)
{
    while (offset < end) {
        if (!make_room(locked, min_u64(end - offset, LEAST_PIECE)))
            return false;
        struct room room = room_at_top(locked);
        size_t size = end - offset, most = room.bytes - sizeof(struct mutex_entry);
        if (unlikely(size > most))
            size = most - offset % sizeof(uint64_t);
        size_t padded = round_up(size, sizeof(uint64_t));
        struct mutex_entry *entry = (void *)(room.start + padded);
        if (size == sizeof(uint64_t)) /* the usual size, which needs no call */
            memcpy(room.start, locked->cache->base + offset, sizeof(uint64_t));
        else
            memcpy(room.start, locked->cache->base + offset, size);
        store_relaxed(&entry->span, object->view.id);
        store_relaxed(&entry->life, object->view.life);
        store_relaxed(&entry->what, mutex_what(kind, offset, size));
        raise_top(locked, padded + sizeof *entry);
        offset += size;
    }
    return true;
}

/* Why these bytes of an object cannot be saved, or NULL. The undo runs no write barrier. */
static const char *fault_of_range(const struct locked_mutex *locked, const struct enclosure *object,
                                  uint64_t offset, size_t size)
{
    if (!enclosure_covers(object, offset, size))
        return "run past the end of their object; save each object by itself";
    if (object->lifetime == SHM_LIFETIME_CHANNEL)
        return "are part of a channel, which only its own calls may change";
    if (object->lifetime == SHM_LIFETIME_COLLECTED &&
        load_relaxed(&object->view.slots[object->index]) & SLOT_MAP)
        return "are part of a map, which only its own calls may change";
    if (object->lifetime == SHM_LIFETIME_COLLECTED &&
        offset - object->start < mspan_nrefs(&object->view, object->index) * sizeof(shm_ref))
        return "include a reference word, which only shm_store and shm_cas may change";
    /* The other mutex's undo would free the object, and ours would write to its successor. */
    if (object->lifetime == SHM_LIFETIME_MANUAL &&
        unlikely(load_relaxed(&object->view.slots[object->index]) & SLOT_TAGGED) &&
        !enclosure_covers(object, load_relaxed(&locked->log->mutex), 1) &&
        !has_allocated(locked, object->start))
        return "are in an object that was allocated under another mutex, which is still locked; "
               "change them without saving, or unlock that one first";
    return NULL;
}

int shm_tx_save(shm_heap *heap, shm_mutex *mutex, void *address, size_t size)
{
    struct locked_mutex locked;
    struct enclosure object;
    if (!locked_mutex_find(heap, mutex, &locked))
        return -1;
    if (size == 0)
        return 0;
    struct mcache *cache = locked.cache;
    uint64_t offset = sync_offset(cache, address);
    const char *fault = enclosure_find(cache->heap, offset, &cache->mutexes.hints, &object)
                            ? fault_of_range(&locked, &object, offset, size)
                            : "are in no live object of this heap; save only what shm_ptr leads to";
    if (unlikely(fault))
        return error_set(EINVAL, "the %zu bytes at %p %s", size, address, fault);

    /* Whoever locks the mutex has the object that it lies in, so the log need not keep that one. */
    uint64_t word = sync_offset(cache, mutex);
    bool must_keep =
        object.lifetime == SHM_LIFETIME_COLLECTED && !enclosure_covers(&object, word, 1);
    enum mutex_entry_kind kind = must_keep ? MUTEX_SAVE_COLLECTED : MUTEX_SAVE;
    note_use(&locked, must_keep ? MUTEX_USES_COLLECTED : MUTEX_USES_BYTES);
    if (unlikely(object.lifetime == SHM_LIFETIME_REGION))
        region_span_note_saved(&object.view);

    uint64_t top = load_relaxed(&locked.log->top);
    uint64_t end = offset + size;
    if (log_bytes(&locked, &object, kind, offset, min_u64(end, word)) &&
        log_bytes(&locked, &object, kind, max_u64(offset, word + sizeof *mutex), end))
        return 0;
    mutex_log_rewind(cache->heap, locked.log, top);
    return -1;
}

/* ---- Allocating ---- */

struct tx_allocation {
    struct alloc_commit commit; /* first */
    struct alloc_request request;
    struct locked_mutex locked;
};

/* Killed before the slot byte is stored, the entry frees nothing, whoever has the slot by then. */
static void log_and_make_live(struct alloc_commit *commit, struct shm_inline_slot taken)
{
    const struct locked_mutex *locked = &((struct tx_allocation *)commit)->locked;
    if (!(load_relaxed(&locked->log->uses) & MUTEX_USES_NEW))
        locked->cache->mutexes.allocating++;
    note_use(locked, MUTEX_USES_NEW);
    store_release((_Atomic uint64_t *)(void *)(locked->cache->base + taken.ref),
                  mutex_tag(locked->record));
    struct mutex_entry *entry = log_object(locked, MUTEX_TAGGED, taken.ref);
    /* Commit point. Pairs with the acquire in object_find_in_view. */
    store_release(taken.slot, SLOT_MANUAL | SLOT_TAGGED);
    /* The program is about to write over the tag. */
    store_release(&entry->what, mutex_what(MUTEX_ALLOC, taken.ref, 0));
    atomic_signal_fence(memory_order_seq_cst);
}

static bool try_to_allocate(struct mcache *cache, void *context)
{
    struct tx_allocation *allocation = context;
    return alloc_attempt_with(cache, &allocation->request, &allocation->commit);
}

shm_ref shm_tx_alloc(shm_heap *heap, shm_mutex *mutex, size_t size)
{
    struct tx_allocation allocation = {
        .commit = {log_and_make_live},
        .request.slot = {.size = max_u64(size, sizeof(uint64_t)),
                         .align = 1,
                         .contents = ANY_CONTENTS,
                         .caller = CALLER},
    };
    if (!locked_mutex_find(heap, mutex, &allocation.locked) || !make_room(&allocation.locked, 0))
        return 0;
    note_use(&allocation.locked, MUTEX_USES_OBJECTS);
    if (!try_to_allocate(allocation.locked.cache, &allocation))
        limit_retry(allocation.locked.cache, size, try_to_allocate, &allocation);
    return allocation.request.ref;
}

/* ---- Freeing ---- */

static int refuse_free(const struct locked_mutex *locked, shm_ref ref, const char *fault)
{
    struct heap *heap = locked->cache->heap;
    atomic_fetch_add(&heap->header->counters.bad_frees, 1);
    return fault ? error_set(EINVAL, "ref %#" PRIx64 " %s", ref, fault)
                 : lookup_refuse(heap, ref, "shm_tx_free needs a live manual object");
}

int shm_tx_free(shm_heap *heap, shm_mutex *mutex, shm_ref ref)
{
    struct locked_mutex locked;
    struct object object;
    if (!locked_mutex_find(heap, mutex, &locked))
        return -1;
    if (!ref)
        return 0;
    if (object_find(locked.cache->heap, ref, &object) != SHM_LIFETIME_MANUAL)
        return refuse_free(&locked, ref, NULL);
    if (object.state & SLOT_FREE_AT_COMMIT)
        return refuse_free(&locked, ref, "is to be freed by a transaction already; free it once");

    if (object.state & SLOT_TAGGED) { /* The entry that allocated it will free it. */
        if (!has_allocated(&locked, ref))
            return refuse_free(&locked, ref,
                               "was allocated under another mutex, which is still locked; free it "
                               "under that one, or unlock that one first");
    } else if (sync_offset(locked.cache, mutex) - ref < object.size) {
        note_use(&locked, MUTEX_USES_OBJECTS);
        store_release(&locked.log->container, mutex_what(MUTEX_FREE, ref, 0));
    } else if (make_room(&locked, 0)) {
        note_use(&locked, MUTEX_USES_OBJECTS);
        log_object(&locked, MUTEX_FREE, ref);
    } else {
        return -1;
    }
    if (unlikely(locked.cache->debug)) /* The object may be smaller than its tag. */
        debug_allow_object(heap, ref, sizeof(uint64_t));
    /* The reaper may be about to clear the mark of this slot's last object: see mutex_audit.h. */
    if (unlikely(object.state & SLOT_SAMPLED) && lock_holder(&locked.cache->heap->header->reaper)) {
        profile_forget(&locked.cache->sampler, ref);
        object.state &= (uint8_t)~SLOT_SAMPLED;
    }
    store_release(object.slot, object.state | SLOT_FREE_AT_COMMIT);
    return 0;
}
