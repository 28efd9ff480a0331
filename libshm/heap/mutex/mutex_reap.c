/* Taking back the mutex logs of threads that are gone.
 *
 * A record is looked at first with no lock, when it may be turning into anything. If it seems to be
 * garbage, it is looked at again under its shard's lock. All the logs are taken over before any is
 * ended, so that one audit serves them all. */
#include "heap/mutex/mutex_reap.h"

#include "heap/base/clients.h"
#include "heap/base/threads.h"
#include "heap/mutex/mutex_end.h"
#include "heap/span/interior.h"

struct reaping {
    struct heap *heap;
    struct word_map hints; /* for enclosure_find */
    struct mutex_audit audit;
    uint32_t thread;   /* the slot that owns the logs which it has taken over */
    uint64_t identity; /* of that slot, or 0 if it has none yet */
    bool complete;
};

static bool is_gone(const struct heap *heap, uint64_t identity)
{
    uint32_t client = thread_identity_client(heap, identity);
    return !client || !client_is_attached(heap, client);
}

/* Begins a transaction in the record's shard, and checks that the record is of this size still. */
static bool lock_record(struct reaping *reaping, uint32_t record, uint32_t bytes,
                        struct shard_tx *tx)
{
    struct heap *heap = reaping->heap;
    if (fixalloc_begin_with(heap, record, RECORD_MUTEX, tx))
        return record_size(heap, record, RECORD_MUTEX) == bytes || shard_tx_end(tx, false);
    if (record_size(heap, record, RECORD_MUTEX) == bytes)
        reaping->complete = false;
    return false;
}

/* True if a thread may yet lock the log's mutex, and so come to the log. */
static bool is_awaited(struct reaping *reaping, uint32_t record, const struct mutex_log *log)
{
    const struct heap *heap = reaping->heap;
    uint64_t offset = load_acquire(&log->mutex);
    struct enclosure found;
    if (!offset || offset % sizeof(uint64_t) != 0 ||
        (load_acquire(&log->committed) && load_acquire(&log->container)) ||
        !enclosure_find(heap, offset, &reaping->hints, &found))
        return false;
    const _Atomic uint64_t *word = (const void *)(heap->base + offset);
    return mutex_word_log(load_acquire(word)) == record;
}

/* Frees an idle log, and takes over any other that no one awaits. True if it has taken one over. */
static bool free_or_take_over(struct reaping *reaping, uint32_t record, uint64_t owner)
{
    struct heap *heap = reaping->heap;
    struct mutex_log *log = mutex_record(heap, record);
    struct shard_tx tx;
    if (!lock_record(reaping, record, MUTEX_LOG_BYTES, &tx))
        return false;
    bool is_idle = !load_acquire(&log->mutex);
    bool is_garbage = load_acquire(&log->owner) == owner && !is_awaited(reaping, record, log);
    bool taken = is_garbage && !is_idle && reaping->identity &&
                 mutex_log_take_over(heap, log, owner, reaping->identity);
    shard_tx_end(&tx, is_garbage && is_idle && fixalloc_free(&tx, record));
    if (is_garbage && !is_idle && !taken)
        reaping->complete = false;
    return taken;
}

/* To own a log, the reaper needs a thread slot. A client claims one, if any is free. */
static void claim_thread(struct reaping *reaping)
{
    struct heap *heap = reaping->heap;
    bool is_broker = heap->client % CLIENT_SLOTS == BROKER_SLOT;
    reaping->thread = is_broker ? BROKER_THREAD : thread_claim(heap, heap->client);
    if (is_broker || reaping->thread)
        reaping->identity = thread_identity(heap, reaping->thread);
}

static void reap_log(uint32_t record, void *context)
{
    struct reaping *reaping = context;
    const struct mutex_log *log = mutex_record(reaping->heap, record);
    uint64_t owner = load_acquire(&log->owner);
    if (!is_gone(reaping->heap, owner) || is_awaited(reaping, record, log))
        return;
    if (!reaping->identity && load_acquire(&log->mutex))
        claim_thread(reaping);
    if (free_or_take_over(reaping, record, owner))
        mutex_audit_note(&reaping->audit, reaping->heap, record);
}

/* A log that the reaper has freed still names it as the owner until the record's next user has
 * zeroed it. But it names no mutex, so that is read first. */
static void end_if_taken(uint32_t record, void *context)
{
    struct reaping *reaping = context;
    const struct mutex_log *log = mutex_record(reaping->heap, record);
    if (!load_acquire(&log->mutex) || load_acquire(&log->owner) != reaping->identity)
        return;
    struct mutex_ender ender = {reaping->heap, record, reaping->thread, NULL, &reaping->audit};
    mutex_recover(&ender, DROP_SAVED);
    mutex_free_container(&ender);
    mutex_log_free(reaping->heap, record);
}

static bool block_is_garbage(const struct heap *heap, const struct mutex_block *block)
{
    uint64_t writer = load_acquire(&block->writer);
    if (!is_gone(heap, writer))
        return false;
    const struct mutex_log *log = mutex_log_at(heap, load_acquire(&block->log));
    return !writer || !log || load_acquire(&log->writer) != writer;
}

static void reap_block(uint32_t record, void *context)
{
    struct reaping *reaping = context;
    const struct mutex_block *block = mutex_record(reaping->heap, record);
    struct shard_tx tx;
    if (block_is_garbage(reaping->heap, block) &&
        lock_record(reaping, record, MUTEX_BLOCK_BYTES, &tx))
        shard_tx_end(&tx, block_is_garbage(reaping->heap, block) && fixalloc_free(&tx, record));
}

bool mutex_logs_reap(struct heap *heap)
{
    struct reaping reaping = {.heap = heap, .complete = true};
    mutex_records_each(heap, MUTEX_LOG_BYTES, reap_log, &reaping);
    if (reaping.identity) {
        mutex_audit_vouch(&reaping.audit, heap, reaping.identity);
        mutex_records_each(heap, MUTEX_LOG_BYTES, end_if_taken, &reaping);
        mutex_audit_end(&reaping.audit);
    }
    if (reaping.thread != BROKER_THREAD)
        thread_leave(heap, reaping.thread);
    mutex_records_each(heap, MUTEX_BLOCK_BYTES, reap_block, &reaping);
    word_map_clear(&reaping.hints);
    return reaping.complete;
}
