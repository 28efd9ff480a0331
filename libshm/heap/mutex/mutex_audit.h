/* Telling a dead holder's marks on objects from the marks of other transactions.
 *
 * A mark in a slot byte does not say whose it is. An entry that would only clear one is in doubt,
 * since the program may have freed that object, and another transaction may have marked the slot's
 * next one. So whoever has taken such logs over audits them before it ends their transactions:
 *
 *   1. It notes each doubtful entry's object that has the mark, and sets SLOT_SAMPLED there.
 *   2. It reads all logs once, and drops the objects that other entries claim. An entry is in its
 *      log for as long as its mark is set, so the marks that are left were the dead holders'.
 *   3. It clears those marks by compare-and-swap, if SLOT_SAMPLED is still there.
 *
 * That bit does no harm to any object, and a free clears it. While the reaper runs, no one else
 * lets a newly marked object have it: shm_tx_free drops the sample, and the profiler takes none. So
 * a reaper that was stopped before step 3 leaves a later object's mark alone. */
#ifndef SHM_HEAP_MUTEX_MUTEX_AUDIT_H
#define SHM_HEAP_MUTEX_MUTEX_AUDIT_H

#include "heap/mutex/mutex_log.h"
#include "heap/span/object.h"
#include "os/word_map.h"

/* All zero at first. If private memory runs out, it takes every mark for the dead holder's. */
struct mutex_audit {
    struct word_map marks; /* for each object, the bits to clear */
    bool has_failed;
};

static inline bool mutex_entry_only_unmarks(uint64_t what, bool committed)
{
    return mutex_what_kind(what) == (committed ? MUTEX_ALLOC : MUTEX_FREE);
}

/* Step 1, for a log that the caller has taken over. */
void mutex_audit_note(struct mutex_audit *audit, struct heap *heap, uint32_t record);

/* Step 2. `auditor` is the identity that owns the logs of step 1. */
void mutex_audit_vouch(struct mutex_audit *audit, struct heap *heap, uint64_t auditor);

/* For step 3: the bits to clear in an object that has `mark`, or 0 if that is a stranger's. Only
 * the first entry to ask is given them. */
uint8_t mutex_audit_take(struct mutex_audit *audit, shm_ref ref, uint8_t state, uint8_t mark);

void mutex_audit_end(struct mutex_audit *audit);

/* Changes the slot byte of an object that the program may free at any moment. False if it is no
 * longer as it was found. */
bool mutex_swap_slot(struct heap *heap, const struct object *object, uint8_t state);

#endif
