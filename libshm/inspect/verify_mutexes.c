/* Checks of the logs of users' mutexes. A log whose holder has died is not damage: it waits for the
 * next thread that locks its mutex. The mutex itself lies in the program's memory, and may be gone.
 */
#include "heap/base/clients.h"
#include "heap/base/threads.h"
#include "heap/mutex/mutex_log.h"
#include "heap/page/pagealloc.h"
#include "inspect/examine.h"
#include "inspect/records.h"

static void *fetch_record(struct verifier *verifier, uint32_t record, uint32_t bytes)
{
    void *place = allocated_record(verifier, record, RECORD_MUTEX, bytes);
    return place && record_size(verifier->heap, record, RECORD_MUTEX) == bytes ? place : NULL;
}

/* 0 is what a thread leaves in a record that it could not free. */
static bool identity_is_possible(struct verifier *verifier, uint64_t identity)
{
    uint32_t thread = identity % THREAD_SLOTS;
    if (!(identity & THREAD_IDENTITY) || thread >= heap_thread_count(verifier->heap))
        return identity == 0;
    LOOK(verifier, &verifier->heap->threads[thread]);
    return identity <= thread_identity(verifier->heap, thread);
}

/* The identity must be a possible one. */
static bool should_have_been_reaped(struct verifier *verifier, uint64_t identity)
{
    uint32_t client = identity ? thread_identity_client(verifier->heap, identity) : 0;
    return verifier->strict && !any_shard_is_held(verifier) &&
           (!client || client_is_gone(verifier, client));
}

static bool is_among_objects(const struct verifier *verifier, uint64_t offset)
{
    return offset - OBJECTS_OFFSET < verifier->heap->capacity && offset % sizeof(uint64_t) == 0;
}

/* It also fetches the blocks, which a cursor needs. */
static bool check_chain(struct verifier *verifier, uint32_t record, const struct mutex_log *log)
{
    bool has_top = !mutex_top_block(log->top);
    for (uint32_t next = log->blocks, above = 0; next;) {
        const struct mutex_block *block = fetch_record(verifier, next, MUTEX_BLOCK_BYTES);
        if (!block || block->log != record || block->writer != log->writer || block->depth == 0 ||
            (above && block->depth != above - 1) ||
            (block->depth == 1) != !mutex_top_block(block->below))
            return fault(verifier, "mutex log %u: record %u is not the block that it should be",
                         record, next);
        has_top |= next == mutex_top_block(log->top);
        above = block->depth;
        next = mutex_top_block(block->below);
    }
    return has_top ||
           fault(verifier, "mutex log %u: its top, %#" PRIx64 ", is in none of its blocks", record,
                 (uint64_t)log->top);
}

static bool check_entries(struct verifier *verifier, uint32_t record)
{
    struct mutex_cursor cursor = mutex_cursor_of(verifier->heap, record);
    for (uint64_t what; mutex_cursor_next(&cursor, &what);) {
    }
    return !cursor.met_nonsense ||
           fault(verifier, "mutex log %u: the entry below %#" PRIx64 " is impossible", record,
                 cursor.top);
}

static bool check_log(struct verifier *verifier, uint32_t record, const struct mutex_log *log)
{
    uint64_t owner = log->owner, mutex = log->mutex, container = log->container;
    if (!identity_is_possible(verifier, owner))
        return fault(verifier, "mutex log %u: its owner, thread %#" PRIx64 ", never existed",
                     record, owner);
    if (mutex && (!owner || !is_among_objects(verifier, mutex)))
        return fault(verifier, "mutex log %u: its mutex cannot be at %#" PRIx64, record, mutex);
    if (!mutex && (log->top || log->committed || container))
        return fault(verifier, "mutex log %u: it has a transaction, but no mutex", record);
    if (container && mutex_what_kind(container) != MUTEX_FREE &&
        mutex_what_kind(container) != MUTEX_TAGGED)
        return fault(verifier, "mutex log %u: %#" PRIx64 " cannot free its mutex's object", record,
                     container);
    if (!mutex && should_have_been_reaped(verifier, owner))
        return fault(verifier, "mutex log %u: it is idle, and its owner is gone", record);
    return check_chain(verifier, record, log) && check_entries(verifier, record);
}

static bool check_block(struct verifier *verifier, uint32_t record, const struct mutex_block *block)
{
    uint64_t writer = block->writer;
    if (!identity_is_possible(verifier, writer))
        return fault(verifier, "mutex block %u: its writer, thread %#" PRIx64 ", never existed",
                     record, writer);
    const struct mutex_log *log = fetch_record(verifier, block->log, MUTEX_LOG_BYTES);
    return (log && log->writer == writer) || !should_have_been_reaped(verifier, writer) ||
           fault(verifier, "mutex block %u: it is part of no log, and its writer is gone", record);
}

bool check_mutex_record(struct verifier *verifier, uint64_t item)
{
    uint32_t record = (uint32_t)item;
    const struct mutex_log *log = fetch_record(verifier, record, MUTEX_LOG_BYTES);
    const struct mutex_block *block = fetch_record(verifier, record, MUTEX_BLOCK_BYTES);
    if (log)
        return check_log(verifier, record, log);
    if (block)
        return check_block(verifier, record, block);
    return !allocated_record(verifier, record, RECORD_MUTEX, RECORD_UNIT) ||
           fault(verifier, "record %u: it has the size of neither a mutex log nor a block", record);
}

/* ---- Marks ---- */

static bool any_log_has_objects(struct verifier *verifier)
{
    for (uint32_t page = 1, end = pagealloc_opened(&verifier->heap->records); page < end; page++) {
        if (descriptor_of(verifier, page)->kind != RECORD_MUTEX)
            continue;
        for (uint32_t unit = 0; unit < RECORDS_PER_PAGE; unit++) {
            const struct mutex_log *log =
                fetch_record(verifier, page * RECORDS_PER_PAGE + unit, MUTEX_LOG_BYTES);
            if (log && (log->uses & MUTEX_USES_OBJECTS || log->container))
                return true;
        }
    }
    return false;
}

bool check_transaction_mark(struct verifier *verifier, const struct span_view *view, uint32_t index)
{
    if (!verifier->strict || verifier->objects_are_logged)
        return true;
    verifier->objects_are_logged = any_log_has_objects(verifier);
    return verifier->objects_are_logged ||
           fault(verifier, "span %u: slot %u is marked by a mutex's transaction, but none is open",
                 view->id, index);
}
