/* The logs of users' mutexes: making, extending, reading and freeing them.
 *
 * A locked mutex's word names a log, and the log names its owner and that mutex. So the word need
 * not change when the holder dies: whoever swaps itself in as the log's owner holds the mutex.
 *
 * A log is a stack of entries. It begins in the log's own record and goes on in a chain of blocks.
 * An entry counts from the store of `top` that covers it. Only the owner writes a log. */
#ifndef SHM_HEAP_MUTEX_MUTEX_LOG_H
#define SHM_HEAP_MUTEX_MUTEX_LOG_H

#include "heap/mutex/mutex_layout.h"
#include "heap/page/fixalloc.h"

/* ---- Words ---- */

static inline uint32_t mutex_word_log(uint64_t word)
{
    return (uint32_t)word & ~(uint32_t)MUTEX_CONTENDED;
}

static inline uint64_t mutex_top(uint32_t block, uint32_t used)
{
    return (uint64_t)block << 32 | used;
}

static inline uint32_t mutex_top_block(uint64_t top)
{
    return (uint32_t)(top >> 32);
}

static inline uint64_t mutex_what(enum mutex_entry_kind kind, uint64_t offset, uint64_t size)
{
    return offset << MUTEX_OFFSET_SHIFT | size << MUTEX_SIZE_SHIFT | kind;
}

static inline enum mutex_entry_kind mutex_what_kind(uint64_t what)
{
    return (enum mutex_entry_kind)(what % (1 << MUTEX_SIZE_SHIFT));
}

static inline uint32_t mutex_what_size(uint64_t what)
{
    return (uint32_t)(what % (1 << MUTEX_OFFSET_SHIFT) >> MUTEX_SIZE_SHIFT);
}

static inline uint64_t mutex_what_offset(uint64_t what)
{
    return what >> MUTEX_OFFSET_SHIFT;
}

/* What the owner of a log writes to an object's first word before it sets SLOT_TAGGED. Its high
 * half is that of debug mode's poison. */
static inline uint64_t mutex_tag(uint32_t log)
{
    return (uint64_t)0xdbdbdbdb << 32 | log;
}

/* ---- Records ---- */

/* The log or the block, or NULL unless the record is one. Only to its owner is the answer sure. */
struct mutex_log *mutex_log_at(const struct heap *heap, uint32_t record);
struct mutex_block *mutex_block_at(const struct heap *heap, uint32_t record);

/* For a record that is known to be a log or a block. */
static inline void *mutex_record(const struct heap *heap, uint32_t record)
{
    return heap->base + record_offset(heap, record);
}

/* An idle log for a thread's identity. It may exceed the limit. 0 if there is no room even so. */
uint32_t mutex_log_new(struct heap *heap, uint64_t owner);

/* Takes the log of a thread that is gone. False if another thread was quicker. */
bool mutex_log_take_over(struct heap *heap, struct mutex_log *log, uint64_t gone, uint64_t owner);

/* Frees an empty log. What a busy shard keeps it from freeing is left to the reaper. */
void mutex_log_free(struct heap *heap, uint32_t record);

/* How many blocks lie under the top of a log that the caller owns. */
uint32_t mutex_log_depth(const struct heap *heap, const struct mutex_log *log);

/* Moves the top to the start of another block. False if there is no room for one. */
bool mutex_log_extend(struct heap *heap, uint32_t record, enum limiting limiting);

/* Frees all but the first `kept` blocks. The top must lie in none of the others. */
void mutex_log_free_blocks(struct heap *heap, struct mutex_log *log, uint32_t kept);

/* Takes back the entries of a call that has failed, down to an earlier `top`. */
void mutex_log_rewind(struct heap *heap, struct mutex_log *log, uint64_t top);

/* ---- Reading ---- */

/* Walks a log from its newest entry down. It stays in bounds and ends, whatever the log holds. */
struct mutex_cursor {
    const struct heap *heap;
    struct mutex_log *log;
    uint32_t record;
    uint64_t top;                    /* of the entries that are left */
    char *bytes;                     /* of the record that `top` lies in, or NULL at first */
    const struct mutex_block *block; /* that record, unless it is the log's own */
    uint32_t depth;                  /* the next block must be less deep than this */
    bool met_nonsense;               /* which is damage, unless the log's owner was changing it */
};

struct mutex_cursor mutex_cursor_of(const struct heap *heap, uint32_t record);

/* The next entry, or NULL at the end. `*what` is the value that was checked. */
struct mutex_entry *mutex_cursor_next(struct mutex_cursor *cursor, uint64_t *what);

static inline const void *mutex_saved_bytes(const struct mutex_entry *entry, uint64_t what)
{
    return (const char *)entry - round_up(mutex_what_size(what), sizeof(uint64_t));
}

/* Visits the entries of anyone's log, if it has this bit of `uses`. An entry that is there
 * throughout is visited at least once. Any other may be out of date. */
void mutex_log_each(const struct heap *heap, uint32_t record, uint32_t use,
                    void (*visit)(const struct mutex_entry *entry, uint64_t what, void *context),
                    void *context);

/* Visits each log, or each block. It takes no lock. */
void mutex_records_each(const struct heap *heap, uint32_t bytes,
                        void (*visit)(uint32_t record, void *context), void *context);

/* Visits the collected objects that an undo would write to, so that the collector keeps them. Like
 * a hazard, a ref may be out of date. */
void mutex_logs_each_collected(const struct heap *heap, void (*visit)(uint64_t ref, void *context),
                               void *context);

#endif
