/* Ending the transaction of a user's mutex. */
#include "heap/mutex/mutex_end.h"

#include <string.h>

#include "heap/reach/barrier.h"
#include "heap/span/interior.h"
#include "heap/span/mcentral.h"
#include "heap/table/sample.h"

/* ---- Objects ---- */

/* A dead thread may still own a large object's span. The reaper then frees the span. */
static void free_without_cache(const struct mutex_ender *ender, const struct object *object,
                               shm_ref ref)
{
    struct heap *heap = ender->heap;
    if (object->state & SLOT_SAMPLED)
        sample_remove(heap, ender->thread, ref);
    /* Commit point. Pairs with the acquire in slots_free_word. */
    atomic_store(object->slot, SLOT_FREE);
    mcentral_note_free(heap, &object->view);
}

static void free_tagged(const struct mutex_ender *ender, const struct object *object, shm_ref ref)
{
    if (ender->free_object)
        ender->free_object(ender->heap, ref);
    else
        free_without_cache(ender, object, ref);
}

static _Atomic uint64_t *first_word(const struct mutex_ender *ender, shm_ref ref)
{
    return (_Atomic uint64_t *)(void *)(ender->heap->base + ref);
}

static void tag_and_free(const struct mutex_ender *ender, const struct object *object, shm_ref ref,
                         _Atomic uint64_t *what)
{
    store_release(first_word(ender, ref), mutex_tag(ender->record));
    /* Pairs with the acquire in object_find_in_view. */
    store_release(object->slot, object->state | SLOT_TAGGED);
    store_release(what, mutex_what(MUTEX_TAGGED, ref, 0));
    free_tagged(ender, object, ref);
}

/* The program may free a dead holder's object at any moment, and an audit may set SLOT_SAMPLED. */
static void unmark(const struct mutex_ender *ender, struct object *object, uint8_t mark)
{
    if (ender->free_object) {
        store_release(object->slot, (uint8_t)(object->state & ~mark));
    } else if (!mutex_swap_slot(ender->heap, object, (uint8_t)(object->state & ~mark)) &&
               !(object->state & SLOT_SAMPLED)) {
        object->state |= SLOT_SAMPLED;
        mutex_swap_slot(ender->heap, object, (uint8_t)(object->state & ~mark));
    }
}

/* Carries out an entry about an object. One that has lost its mark has been dealt with already, by
 * a killed predecessor or by a program that freed it without the mutex. */
static void settle_object(const struct mutex_ender *ender, _Atomic uint64_t *place, uint64_t what,
                          bool committed)
{
    shm_ref ref = mutex_what_offset(what);
    enum mutex_entry_kind kind = mutex_what_kind(what);
    uint8_t mark = kind == MUTEX_FREE ? SLOT_FREE_AT_COMMIT : SLOT_TAGGED;
    struct object object;
    if (object_find(ender->heap, ref, &object) != SHM_LIFETIME_MANUAL || !(object.state & mark))
        return;
    if (unlikely(ender->audit) && mutex_entry_only_unmarks(what, committed)) {
        mark = mutex_audit_take(ender->audit, ref, object.state, mark);
        if (!mark)
            return;
    }
    if (kind == MUTEX_TAGGED) {
        if (load_acquire(first_word(ender, ref)) == mutex_tag(ender->record))
            free_tagged(ender, &object, ref);
    } else if (committed ? object.state & SLOT_FREE_AT_COMMIT : kind == MUTEX_ALLOC) {
        tag_and_free(ender, &object, ref, place);
    } else {
        unmark(ender, &object, mark);
    }
}

/* ---- Saved bytes ---- */

/* Each signal raises the count and lowers the number of waiters. Other data seldom changes so. */
static bool seems_signalled(uint64_t before, uint64_t now)
{
    return cond_waiters(now) < cond_waiters(before) &&
           cond_signals(now) - cond_signals(before) - 1 < UINT16_MAX;
}

/* A signal may come from outside the mutex at any moment. It is counted before it is taken back, so
 * a waiter finds one change or the other, wherever this thread is stopped or killed. */
static void put_back_cond(const struct heap *heap, _Atomic uint64_t *place, uint64_t saved)
{
    uint64_t word = atomic_load(place);
    do {
        if (seems_signalled(saved, word))
            atomic_fetch_add(&heap->header->counters.signals_undone, 1);
    } while (!atomic_compare_exchange_weak(place, &word, saved));
}

/* Any word that looks like a condition variable with waiters is treated as one. */
static void put_back(const struct heap *heap, uint64_t offset, const char *saved, size_t size)
{
    char *place = heap->base + offset;
    size_t done = 0;
    uint64_t word;
    for (size_t at = -offset % sizeof word; at + sizeof word <= size; at += sizeof word) {
        memcpy(&word, saved + at, sizeof word);
        if (likely(!cond_is_stamped(word) || cond_waiters(word) == 0))
            continue;
        memcpy(place + done, saved + done, at - done);
        put_back_cond(heap, (_Atomic uint64_t *)(void *)(place + at), word);
        done = at + sizeof word;
    }
    memcpy(place + done, saved + done, size - done);
}

static bool find_saved(const struct heap *heap, const struct mutex_entry *entry, uint64_t what,
                       struct enclosure *found)
{
    return enclosure_in_span(heap, load_relaxed(&entry->span), mutex_what_offset(what), found) &&
           found->view.life == load_relaxed(&entry->life) &&
           enclosure_covers(found, mutex_what_offset(what), mutex_what_size(what));
}

/* The program keeps a manual object alive, and the log a collected one. A region may have ended, or
 * end at any moment: see region_span.h. */
static void restore(const struct mutex_ender *ender, const struct mutex_entry *entry, uint64_t what)
{
    const struct heap *heap = ender->heap;
    struct thread *thread = &heap->threads[ender->thread];
    struct enclosure found;
    atomic_fetch_add(&heap->header->counters.restores, 1);
    if (!find_saved(heap, entry, what, &found))
        return;
    bool is_region = found.lifetime == SHM_LIFETIME_REGION;
    if (is_region) {
        hazard_set_unfenced(thread, found.view.start);
        full_fence();
    }
    if (!is_region || find_saved(heap, entry, what, &found))
        put_back(heap, mutex_what_offset(what), mutex_saved_bytes(entry, what),
                 mutex_what_size(what));
    if (is_region)
        hazard_clear(thread);
}

/* ---- Whole logs ---- */

static void empty_log(const struct mutex_ender *ender, bool committed, enum saved_bytes saved)
{
    struct mutex_cursor cursor = mutex_cursor_of(ender->heap, ender->record);
    struct mutex_entry *entry;
    for (uint64_t what; (entry = mutex_cursor_next(&cursor, &what));) {
        if (mutex_what_size(what) == 0)
            settle_object(ender, &entry->what, what, committed);
        else if (saved == RESTORE_SAVED)
            restore(ender, entry, what);
        store_release(&cursor.log->top, cursor.top);
    }
    if (cursor.met_nonsense)
        heap_damaged(ender->heap, "a mutex's log is impossible");
    store_release(&cursor.log->top, 0);
}

static void forget_uses(const struct heap *heap, struct mutex_log *log)
{
    if (likely(!(load_relaxed(&log->uses) & MUTEX_USES_COLLECTED))) {
        store_release(&log->uses, 0);
        return;
    }
    atomic_store(&log->uses, 0);
    gc_note_drop(heap); /* the log may have been all that kept an object */
}

static void finish_commit(const struct mutex_ender *ender, struct mutex_log *log)
{
    empty_log(ender, true, DROP_SAVED);
    if (!load_relaxed(&log->container))
        store_release(&log->committed, 0);
}

void mutex_commit(const struct mutex_ender *ender)
{
    struct mutex_log *log = mutex_record(ender->heap, ender->record);
    /* Either store is the commit point. Killed before it, the transaction is undone. */
    if (load_relaxed(&log->uses) & MUTEX_USES_OBJECTS) {
        store_release(&log->committed, 1);
        atomic_signal_fence(memory_order_seq_cst);
        finish_commit(ender, log);
    } else {
        store_release(&log->top, 0);
    }
    forget_uses(ender->heap, log);
}

static void settle_container(const struct mutex_ender *ender, struct mutex_log *log, bool committed)
{
    uint64_t what = load_relaxed(&log->container);
    if (what)
        settle_object(ender, &log->container, what, committed);
    store_release(&log->container, 0);
}

void mutex_undo(const struct mutex_ender *ender, enum saved_bytes saved)
{
    struct mutex_log *log = mutex_record(ender->heap, ender->record);
    settle_container(ender, log, false);
    empty_log(ender, false, saved);
    forget_uses(ender->heap, log);
}

void mutex_recover(const struct mutex_ender *ender, enum saved_bytes saved)
{
    struct mutex_log *log = mutex_record(ender->heap, ender->record);
    if (load_acquire(&log->committed)) {
        finish_commit(ender, log);
        forget_uses(ender->heap, log);
    } else {
        mutex_undo(ender, saved);
    }
    mutex_log_free_blocks(ender->heap, log, 0);
    /* A block that the last writer had not linked is garbage from here on. */
    store_release(&log->writer, load_relaxed(&log->owner));
}

void mutex_free_container(const struct mutex_ender *ender)
{
    struct mutex_log *log = mutex_record(ender->heap, ender->record);
    settle_container(ender, log, true);
    store_release(&log->committed, 0);
}
