/* The format of users' mutexes. Their words lie in users' objects, and the rest in records. Fields
 * are of the three kinds that layout.h names. */
#ifndef SHM_HEAP_MUTEX_MUTEX_LAYOUT_H
#define SHM_HEAP_MUTEX_MUTEX_LAYOUT_H

#include <stdbool.h>

#include "heap/base/layout.h"

/* A mutex is one word: 0, or turn << 32 | the record of its holder's log, with MUTEX_CONTENDED. The
 * turn differs from one acquisition to the next. */
enum { MUTEX_CONTENDED = 1, MUTEX_LOG_BYTES = 1024, MUTEX_BLOCK_BYTES = RECORD_MAX_BYTES };

/* A condition variable is one word: waiters << 32 | a count of signals. A waiter sees to it that
 * the count's high bits are COND_STAMP, which zeroes and small numbers lack. */
enum { COND_STAMP = 0xa, COND_STAMP_SHIFT = 28 };

static inline uint64_t cond_word(uint32_t waiters, uint32_t signals)
{
    return (uint64_t)waiters << 32 | signals;
}

static inline uint32_t cond_waiters(uint64_t word)
{
    return (uint32_t)(word >> 32);
}

static inline uint32_t cond_signals(uint64_t word)
{
    return (uint32_t)word;
}

static inline bool cond_is_stamped(uint64_t word)
{
    return cond_signals(word) >> COND_STAMP_SHIFT == COND_STAMP;
}

enum mutex_entry_kind {
    MUTEX_SAVE = 1,       /* the saved bytes lie just below the entry, padded to 8 */
    MUTEX_SAVE_COLLECTED, /* the same, and the collector must keep their object */
    MUTEX_ALLOC,
    MUTEX_FREE,
    MUTEX_TAGGED, /* the object is to be freed if it bears this log's tag */
    MUTEX_ENTRY_KINDS,
};

enum { MUTEX_SIZE_SHIFT = 4, MUTEX_OFFSET_SHIFT = 16 };

struct mutex_entry {
    _Atomic uint32_t span, life; /* of saved bytes: their span, and its `life` then */
    _Atomic uint64_t what; /* offset << MUTEX_OFFSET_SHIFT | size << MUTEX_SIZE_SHIFT | kind */
};

/* What a transaction has done so far. Each bit is set before the first entry that it describes. */
enum { MUTEX_USES_BYTES = 1, MUTEX_USES_COLLECTED = 2, MUTEX_USES_OBJECTS = 4, MUTEX_USES_NEW = 8 };

/* The higher bits of `uses` count the calls that have failed, and so taken their entries back. */
enum { MUTEX_REWIND = 1 << 8 };

/* A thread has one for each mutex that it holds, and a few idle ones. It is truth. */
struct mutex_log {
    _Atomic uint64_t owner;  /* a thread's identity; 0 if it only awaits the reaper */
    _Atomic uint64_t mutex;  /* the offset of its word, or 0 if the log is idle */
    _Atomic uint64_t top;    /* block << 32 | the bytes in use there; block 0 is `bytes` */
    _Atomic uint64_t writer; /* the identity of the thread that made its blocks */
    /* 0, or the `what` of an entry that frees the object in which the mutex lies. */
    _Atomic uint64_t container;
    _Atomic uint32_t blocks; /* the newest; `below` leads to the others */
    _Atomic uint32_t uses;
    _Atomic uint32_t committed; /* the entries that are left are to be completed, not undone */
    _Atomic uint32_t client;    /* this and `pid` are the owner's, for people only */
    _Atomic int32_t pid;
    _Atomic uint32_t marked_frees; /* the header's count when the log was made */
    char bytes[MUTEX_LOG_BYTES - CACHE_LINE];
};

/* It is garbage once its writer is gone, and is not its log's writer either. */
struct mutex_block {
    _Atomic uint64_t writer;
    _Atomic uint64_t below;       /* the log's top before this block */
    _Atomic uint64_t bytes_below; /* of all the entries under it */
    _Atomic uint32_t log;
    _Atomic uint32_t depth; /* 1 in the first block */
    char bytes[MUTEX_BLOCK_BYTES - 32];
};

_Static_assert(sizeof(struct mutex_log) == MUTEX_LOG_BYTES, "format");
_Static_assert(sizeof(struct mutex_block) == MUTEX_BLOCK_BYTES, "format");

#endif
