/* Telling a dead holder's marks on objects from the marks of other transactions. */
#include "heap/mutex/mutex_audit.h"

#include "heap/base/lock.h"
#include "heap/base/threads.h"
#include "heap/span/mcentral.h"

/* The lock keeps a small span's slot bytes from becoming another record. A busy one is not worth
 * leaving a mark for good. */
bool mutex_swap_slot(struct heap *heap, const struct object *object, uint8_t state)
{
    struct lock *lock = mcentral_lock_of(heap, &object->view);
    bool is_locked = object->view.kind == SPAN_SMALL && lock_acquire(heap, lock);
    uint8_t found = object->state;
    bool swapped = mspan_unchanged(&object->view) &&
                   atomic_compare_exchange_strong(object->slot, &found, state);
    if (is_locked)
        lock_release(lock);
    return swapped;
}

/* No entry is made to free an object with SLOT_TAGGED, so both of its marks are its maker's. */
static uint8_t mark_of(uint8_t state)
{
    return state & SLOT_TAGGED ? SLOT_TAGGED : state & SLOT_FREE_AT_COMMIT;
}

/* A walk over one log. */
struct reading {
    struct mutex_audit *audit;
    struct heap *heap;
    uint64_t auditor;
    uint32_t record;
    const struct mutex_log *log;
    void (*visit)(const struct reading *reading, const _Atomic uint64_t *place, uint64_t what);
};

static void read_entry(const struct mutex_entry *entry, uint64_t what, void *context)
{
    const struct reading *reading = context;
    if (mutex_what_size(what) == 0)
        reading->visit(reading, &entry->what, what);
}

static void read_log(uint32_t record, void *context)
{
    struct reading *reading = context;
    reading->record = record;
    reading->log = mutex_record(reading->heap, record);
    uint64_t container = load_acquire(&reading->log->container);
    if (container)
        reading->visit(reading, &reading->log->container, container);
    mutex_log_each(reading->heap, record, MUTEX_USES_OBJECTS, read_entry, reading);
}

/* ---- Step 1 ---- */

static void note(const struct reading *reading, const _Atomic uint64_t *place, uint64_t what)
{
    (void)place;
    struct mutex_audit *audit = reading->audit;
    shm_ref ref = mutex_what_offset(what);
    bool committed = load_relaxed(&reading->log->committed);
    uint8_t mark = committed ? SLOT_TAGGED : SLOT_FREE_AT_COMMIT;
    struct object object;
    if (!mutex_entry_only_unmarks(what, committed))
        return;
    /* The swap fails only if someone else has changed the byte. */
    do {
        if (object_find(reading->heap, ref, &object) != SHM_LIFETIME_MANUAL ||
            mark_of(object.state) != mark)
            return;
    } while (!(object.state & SLOT_SAMPLED) &&
             !mutex_swap_slot(reading->heap, &object, object.state | SLOT_SAMPLED));
    audit->has_failed |= !word_map_put(&audit->marks, ref, mark | (~object.state & SLOT_SAMPLED));
}

void mutex_audit_note(struct mutex_audit *audit, struct heap *heap, uint32_t record)
{
    read_log(record, &(struct reading){.audit = audit, .heap = heap, .visit = note});
}

/* ---- Step 2 ---- */

/* A log that is being recovered has an owner who is not yet its writer. `committed` is read last,
 * because it no longer changes once the holder is dead. */
static bool may_commit(struct heap *heap, const struct mutex_log *log)
{
    uint64_t owner = load_acquire(&log->owner);
    uint32_t client = thread_identity_client(heap, owner);
    return (client && load_acquire(&log->writer) == owner && client_is_alive(heap, client)) ||
           load_acquire(&log->committed);
}

/* The program overwrites a new object's tag only after its entry has become MUTEX_ALLOC. */
static bool bears_tag(const struct reading *reading, const _Atomic uint64_t *place, shm_ref ref)
{
    const _Atomic uint64_t *first_word = (const void *)(reading->heap->base + ref);
    struct object object;
    return object_find(reading->heap, ref, &object) != SHM_LIFETIME_MANUAL ||
           load_acquire(first_word) == mutex_tag(reading->record) ||
           load_acquire(place) == mutex_what(MUTEX_ALLOC, ref, 0);
}

/* A free that will be undone claims nothing, since it would only clear the mark too. */
static bool claims(const struct reading *reading, const _Atomic uint64_t *place, uint64_t what,
                   uint64_t bits)
{
    const struct mutex_log *log = reading->log;
    if (mutex_what_kind(what) == MUTEX_FREE)
        return may_commit(reading->heap, log);
    if (!(bits & SLOT_TAGGED))
        return false;
    if (mutex_what_kind(what) == MUTEX_TAGGED)
        return bears_tag(reading, place, mutex_what_offset(what));
    return load_acquire(&log->owner) != reading->auditor || !load_acquire(&log->committed);
}

static void vouch(const struct reading *reading, const _Atomic uint64_t *place, uint64_t what)
{
    struct word_map *marks = &reading->audit->marks;
    uint64_t bits = word_map_get(marks, mutex_what_offset(what));
    if (bits && claims(reading, place, what, bits))
        word_map_put(marks, mutex_what_offset(what), 0);
}

void mutex_audit_vouch(struct mutex_audit *audit, struct heap *heap, uint64_t auditor)
{
    struct reading reading = {.audit = audit, .heap = heap, .auditor = auditor, .visit = vouch};
    if (audit->marks.count > 0)
        mutex_records_each(heap, MUTEX_LOG_BYTES, read_log, &reading);
}

/* ---- Step 3 ---- */

uint8_t mutex_audit_take(struct mutex_audit *audit, shm_ref ref, uint8_t state, uint8_t mark)
{
    uint8_t bits = (uint8_t)word_map_get(&audit->marks, ref);
    if (audit->has_failed)
        return mark;
    if (!(bits & mark) || mark_of(state) != mark || !(state & SLOT_SAMPLED))
        return 0;
    word_map_put(&audit->marks, ref, 0);
    return bits;
}

void mutex_audit_end(struct mutex_audit *audit)
{
    word_map_clear(&audit->marks);
}
