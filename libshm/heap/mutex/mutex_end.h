/* Ending the transaction of a user's mutex: the commit and the undo.
 *
 * Both take the entries from the top down, and lower the top after each. The entry that a killed
 * thread was working on is done again by its successor, so each step must bear repeating.
 *
 * A free does not bear it by itself, since the slot may have been given to a stranger in between.
 * So the object is first tagged: the log's tag goes in its first word, then SLOT_TAGGED in its slot
 * byte, and then the entry becomes MUTEX_TAGGED. Such an entry frees the object only if it has both
 * that bit and that tag. A free clears the bit, and whoever sets it again writes its own tag first.
 * shm_tx_alloc uses the same kind of entry until its object is surely live. */
#ifndef SHM_HEAP_MUTEX_MUTEX_END_H
#define SHM_HEAP_MUTEX_MUTEX_END_H

#include "heap/mutex/mutex_audit.h"
#include "heap/mutex/mutex_log.h"

/* The owner of a log, as it ends a transaction. */
struct mutex_ender {
    struct heap *heap;
    uint32_t record; /* the log's */
    uint32_t thread;
    /* Frees a manual object through the thread's cache. NULL for a dead thread's transaction, which
     * may have been in the middle of such a free. */
    void (*free_object)(struct heap *heap, uint64_t ref);
    struct mutex_audit *audit; /* NULL if no mark can be another transaction's */
};

/* Commits and empties the log. If the log has a `container`, that is still to be freed. */
void mutex_commit(const struct mutex_ender *ender);

enum saved_bytes { RESTORE_SAVED, DROP_SAVED };

/* Undoes an open transaction and empties the log. */
void mutex_undo(const struct mutex_ender *ender, enum saved_bytes saved);

/* Does whichever of those is due in a log that was just taken over, and frees its blocks. */
void mutex_recover(const struct mutex_ender *ender, enum saved_bytes saved);

/* Frees the log's `container`, once the mutex in it is of no more use. */
void mutex_free_container(const struct mutex_ender *ender);

#endif
