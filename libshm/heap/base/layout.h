/* The heap's format: every structure that lies in shared memory, but for those of users' mutexes
 * (mutex_layout.h) and maps (heap/map/layout.h). docs/format.md draws the map.
 *
 * Shared memory holds offsets and indices, never pointers. Zero is the empty value of every table,
 * so a sparse file is a valid start. Each field is one of three kinds:
 *   truth    changed by one store, or in a shard_tx
 *   derived  recomputed from truth by whoever finds it half done
 *   hint     may be stale or lost; that costs only time
 *
 * A field may be added where released heaps hold zeroes, if zero keeps their behaviour. Any other
 * change here is a new FORMAT_VERSION, and needs a migration from the released ones. */
#ifndef SHM_HEAP_BASE_LAYOUT_H
#define SHM_HEAP_BASE_LAYOUT_H

#include <stdatomic.h>
#include <stddef.h>
#include <stdint.h>

#define FORMAT_MAGIC "libshm\n" /* eight bytes with its NUL */

enum {
    FORMAT_VERSION = 2,
    OLDEST_FORMAT_VERSION = 1, /* that can be migrated */
    CACHE_LINE = 64,

    PAGE_SHIFT = 13,
    CHUNK_PAGES = 512, /* 4 MiB: the smallest run with a summary and a lock of its own */
    CHUNK_PART_PAGES = CHUNK_PAGES / 32,
    ARENA_CHUNKS = 16,
    ARENA_PAGES = ARENA_CHUNKS * CHUNK_PAGES, /* 64 MiB */
    GROUP_ARENAS = 16,                        /* 1 GiB */

    SIZE_CLASSES = 68, /* class 0 stands for large objects */
    SPAN_CLASSES = 2 * SIZE_CLASSES,
    MAX_SMALL_SIZE = 32768,

    CLIENT_SLOT_BITS = 12,
    CLIENT_SLOTS = 1 << CLIENT_SLOT_BITS, /* slot 0 is the broker's */
    MAX_CLIENTS = CLIENT_SLOTS - 1,
    THREAD_SLOTS = 16384, /* slot 0 is the broker's */
    MAX_THREADS = THREAD_SLOTS - 1,

    MHEAP_SHARDS = 32,
    MCENTRAL_LOCKS = 15,
};

#define PAGE_BYTES ((uint64_t)1 << PAGE_SHIFT)
#define CHUNK_BYTES (CHUNK_PAGES * PAGE_BYTES)
#define MIN_LIMIT ((uint64_t)1 << 20)
#define MAX_CAPACITY ((uint64_t)1 << 40)

/* The first chunk holds the header and these five tables, followed by an unused gap. The objects
 * come next, then another gap, and then all other tables and records. The gaps keep a program that
 * overruns an object from overwriting the allocator's own data. */
#define CLIENTS_OFFSET ((uint64_t)64 << 10)
#define LOCKERS_OFFSET ((uint64_t)320 << 10)  /* per client slot, a uint32_t: see memlock.h */
#define MAP_PINS_OFFSET ((uint64_t)384 << 10) /* per thread slot, a uint64_t: see map/pins.h */
#define THREADS_OFFSET ((uint64_t)512 << 10)
#define FIRST_HOLDS_OFFSET ((uint64_t)1536 << 10)
#define OBJECTS_OFFSET CHUNK_BYTES

/* ---- Locks ---- */

#define LOCK_CONTENDED 0x80000000U

struct lock {
    _Atomic uint32_t word;  /* 0, or the holder's client id, with LOCK_CONTENDED */
    _Atomic uint32_t turns; /* counts acquisitions, so that an inspector can tell it saw none */
};

enum undo_kind {
    UNDO_NONE,
    UNDO_WORD32,
    UNDO_WORD64,
    UNDO_PAGES_TAKEN,
    UNDO_PAGES_FREED,
    UNDO_COMMIT32, /* the last entry: the shard_tx has committed if the word has this value */
};

struct undo_entry {
    uint64_t place; /* offset << UNDO_KIND_BITS | undo_kind; of the word or of the first page */
    uint64_t value; /* the word's old value, or the number of pages */
};

enum { UNDO_ENTRIES = 31, UNDO_KIND_BITS = 8, UNDO_KIND_MASK = (1 << UNDO_KIND_BITS) - 1 };

struct undo_log {
    _Atomic uint64_t count; /* storing 0 commits */
    struct undo_entry entries[UNDO_ENTRIES];
};

/* ---- Clients and threads ---- */

/* A client id is generation << CLIENT_SLOT_BITS | slot. It has 31 bits and is never 0. It is also
 * the offset of the byte that the client locks as its lease. */
#define CLIENT_ATTACHED 0x80000000U

struct client {
    _Atomic uint32_t id;  /* truth: the slot's latest id, with CLIENT_ATTACHED while it is in use */
    _Atomic int32_t pid;  /* for people only, as the client's own namespace numbers it */
    uint64_t attached_at; /* wall clock, nanoseconds */
    char name[48];        /* for people only; any bytes */
};

/* A hold's cell is 0, or stamp << HOLD_STAMP_SHIFT | ref. The stamp is HOLD_STAMPED plus the latest
 * cycle that had ended its marking when the hold was taken, modulo that. A fork child tells by it
 * that the hold is not on a later object at the same place. */
enum { HOLD_STAMP_SHIFT = 41, HOLD_STAMPED = 1 << 22 };

/* The first cells in which a client records its holds. Further ones lie in RECORD_HOLDS pages. */
enum { FIRST_HOLDS = 15 };

struct first_holds {
    _Atomic uint64_t client; /* truth: the cells count only while this client is attached */
    _Atomic uint64_t cells[FIRST_HOLDS];
};

enum { HAZARDS = 2 };

/* Records that a thread is working on, and that no one else may free meanwhile. */
enum pin {
    PIN_NEW_ENTRY, /* an entry that it has yet to put in a table */
    PIN_NEW_CELLS, /* the cells of a table that it is building */
    PIN_CELLS,     /* the cells of the table that it is changing */
    PINS,
};

/* Only the thread itself writes its slot, or the reaper once its client is gone. But another waiter
 * may clear `ticket` and set a bit of `pulse`, and a parent opens its fork child's section. */
struct thread {
    _Atomic uint32_t client;  /* truth: 0 if free. Not cleared while the thread owns a span. */
    _Atomic uint32_t budget;  /* pages that its mcache may keep */
    _Atomic uint64_t section; /* 0, or gc.epoch as it was when the open section began */
    _Atomic uint64_t hazards[HAZARDS]; /* references that a call under way is using, or 0 */
    _Atomic uint32_t pins[PINS];       /* record numbers, or 0 */

    /* Hints, for a thread that waits for memory. */
    _Atomic uint32_t ticket; /* its place in the queue, or 0 */
    _Atomic uint32_t wanted; /* pages */
    _Atomic uint32_t pulse;  /* futex: changes whenever the thread runs, or is woken */

    _Atomic uint64_t incarnation; /* truth: rises whenever the slot is given up */
};

/* A thread's identity is THREAD_IDENTITY | incarnation * THREAD_SLOTS | slot. No two threads in the
 * life of a heap have the same. */
#define THREAD_IDENTITY ((uint64_t)1 << 63)

/* ---- Pages ---- */

/* A summary gives the lengths of three runs of free pages in a range: the one at its start, the
 * longest, and the one at its end. Each is stored as the range's length minus the run's, in
 * SUMMARY_BITS bits of one word, so that zero describes a range that is all free. A chunk's summary
 * is derived. Those of arenas and groups are hints, which every change below them refreshes. */
enum { SUMMARY_BITS = 21 };

/* The arena's page-to-span map is its slice of the page map. A chunk's lock guards its bits in the
 * two bitmaps, and its summary. */
struct heap_arena {
    uint64_t taken[ARENA_PAGES / 64]; /* truth */
    /* A page's bit is set before the page is used. If it is clear, the page reads as zero and takes
     * no memory. */
    uint64_t dirty[ARENA_PAGES / 64];
    _Atomic uint64_t summaries[ARENA_CHUNKS];
    _Atomic uint32_t locks[ARENA_CHUNKS]; /* 0, or 1 + the shard that has locked the chunk */
    /* Hint: a bit for each CHUNK_PART_PAGES of a chunk, which a free sets and the scavenger clears.
     */
    _Atomic uint32_t freed_lately[ARENA_CHUNKS];
    _Atomic uint32_t zeroed_base; /* no page of the arena from here on was ever used */
    uint32_t unused[15];
};

/* Objects and the allocator's own records lie in separate page spaces. */
enum space { SPACE_OBJECTS, SPACE_RECORDS, SPACES };

/* ---- Spans ---- */

enum span_state {
    SPAN_DEAD,
    SPAN_IN_USE,     /* slots of one size class, or one large object */
    SPAN_FOR_REGION, /* part of a region */
    SPAN_HALF_FREED, /* its pages are free, but its records have yet to go back to its shard */
};

enum { SPAN_STATE_MASK = 3, SPAN_INCARNATION = 4 };

/* Set in mspan.owner, beside a thread's number, while a freed large span waits in that thread's
 * cache. Any process may take such a span away. */
#define OWNER_IDLE 0x80000000U

/* One byte per slot is the truth about its object. Only the span's owner changes a byte from
 * SLOT_FREE to live, but any process may set it back to SLOT_FREE. Each of those changes is one
 * plain store. The barrier, the profiler and the audit of maps change other bits by
 * compare-and-swap. */
enum {
    SLOT_FREE = 0,
    SLOT_COLOUR = 0x03,  /* nonzero in a collected object: */
    SLOT_EVEN = 0x01,    /*   black in even cycles, white in odd ones */
    SLOT_ODD = 0x02,     /*   the reverse */
    SLOT_GREY = 0x03,    /*   shaded by the barrier; never swept */
    SLOT_SAMPLED = 0x04, /* a manual object that may be in TABLE_SAMPLES; see also mutex_audit.h */
    SLOT_MANUAL = 0x08,  /* without a colour */
    SLOT_CHANNEL = 0x08, /* with a colour */
    SLOT_TINY = 0xf0,    /* a tiny block; bit 4 + i is set if an object ends with granule i */
    SLOT_TINY_SHIFT = 4,
    /* A manual object has no use for those four bits, so a mutex's transaction uses two of them. */
    SLOT_TAGGED = 0x10,         /* it has made the object, or is freeing it; see mutex_end.h */
    SLOT_FREE_AT_COMMIT = 0x20, /* it frees the object if it commits */
    SLOT_IN_TRANSACTION = SLOT_TAGGED | SLOT_FREE_AT_COMMIT,
    SLOT_MAP = 0x04,     /* with a colour, a map; with neither that nor SLOT_MANUAL, part of one */
    SLOT_SUSPECT = 0x10, /* a part that the audit of maps is looking at */
    SLOT_KIND = SLOT_MAP | SLOT_CHANNEL, /* with a colour, an object_kind */
    SLOT_KIND_SHIFT = 2,
    TINY_BLOCK = 16,
    TINY_GRANULE = 4,
};

enum {
    REGION_ALIGN = 16,
    REGION_CHUNK_PAGES = 8, /* objects start only in a region span's first 64 KiB */
    REGION_BITMAP_BYTES = (REGION_CHUNK_PAGES << PAGE_SHIFT) / REGION_ALIGN / 8,
};

/* The record of a span. Freeing a small object reads only this cache line and the slot's byte.
 * Fields that are not atomic are fixed while the span lives. To read them without owning an object
 * in the span, use mspan_snapshot. */
struct mspan {
    uint64_t start;     /* offset of the first page */
    uint32_t limit;     /* bytes that slots cover; 0 unless it is a live span of small objects */
    uint32_t div_magic; /* see size_class */
    /* Offset of the slot bytes. In a small scan span each slot's count of references follows them.
     * A large span's byte is large_slot. A region span has a bitmap of object starts instead. */
    uint64_t slots;
    /* Truth. Small span: the thread that allocates from it, or 0; set under the span's mcentral
     * lock, and cleared by the owner. Large span: 0, or the thread that is allocating, freeing or
     * caching it; changed by compare-and-swap. Region span: a client id. */
    _Atomic uint32_t owner;
    uint8_t span_class;        /* size class << 1 | noscan */
    _Atomic uint8_t announced; /* hint: a slot was freed since the owner last looked */
    union {
        _Atomic uint8_t has_collected; /* set before the first collected object; never cleared */
        _Atomic uint8_t was_saved; /* region span: the same, before a transaction saves its bytes */
    };
    _Atomic uint8_t large_slot;
    _Atomic uint32_t life;     /* truth: incarnation | span_state; under its first chunk's lock */
    uint32_t npages;           /* the owner of a large span may change it, in a shard_tx */
    _Atomic uint32_t sweepgen; /* the cycle it was last swept for; under its mcentral lock */
    _Atomic uint32_t home;     /* truth: 1 + the shard that this record belongs to for good */
    union {
        _Atomic uint64_t nrefs;       /* large scan span: how many of its words are references */
        _Atomic uint64_t region_used; /* region span: the bytes that have been handed out */
        /* Small span: a hint. It is 1 while the owner runs under memcheck, and then the span's
         * objects must not grow in place. */
        _Atomic uint64_t has_red_zones;
    };
    _Atomic uint32_t site; /* large or region span: its site record, or 0; set before use */
    uint32_t next_dead;    /* its shard's free list of span records */
};

/* A spanSet is a bitmap over span numbers with two levels of summary bits. Each level is a table
 * with one column per set, so that all sets share the same few pages. Every set is a hint, except
 * that the collector relies on the grey set while the broker that began the marking lives. */
enum {
    SETS_PER_CLASS = 4, /* partial and full, each for even and odd sweepgen */
    SET_GREY = SPAN_CLASSES * SETS_PER_CLASS,
    SET_CHANGED, /* spans that may have become empty since anyone last looked */
    SET_COLUMNS = SET_GREY + 8,
    SET_LEVELS = 3,
};

/* A span is guarded by the lock that its number selects, so no thread needs any one of them. */
struct mcentral {
    _Alignas(CACHE_LINE) struct lock locks[MCENTRAL_LOCKS];
    _Atomic uint32_t cursor; /* hint: where the next search of the sets begins */
};

/* ---- Records (fixalloc) ---- */

enum record_kind {
    RECORD_NONE,
    RECORD_SLOTS, /* a span's slot bytes or start bitmap */
    RECORD_ENTRY, /* of a table */
    RECORD_MUTEX, /* a mutex's log or one of its blocks; the size says which */
    RECORD_SITE,  /* a call site of the profiler */
    RECORD_HOLDS, /* a whole page of references that one client holds; 0 is an empty cell */
    RECORD_CELLS, /* of a table: a run of whole pages */
    RECORD_KINDS,
};

/* A record's number is its offset in the record space over RECORD_UNIT; 0 is none. */
enum {
    RECORD_UNIT_SHIFT = 6,
    RECORD_UNIT = 1 << RECORD_UNIT_SHIFT,
    RECORD_SIZES = 7, /* 64 B to 4 KiB, in powers of two */
    RECORD_MAX_BYTES = RECORD_UNIT << (RECORD_SIZES - 1),
    RECORDS_PER_PAGE = 1 << (PAGE_SHIFT - RECORD_UNIT_SHIFT),
    HOLDS_PER_PAGE = 1 << (PAGE_SHIFT - 3),
};

/* Describes a page of the record space, or the first of a run. It is truth. A page that is cut into
 * records is guarded by its shard's lock, and any other by its chunk's. */
struct record_page {
    uint64_t used[RECORDS_PER_PAGE / 64]; /* one bit per record */
    uint32_t next, previous;              /* the shard's pages of this kind and size with room */
    uint32_t kind;                        /* a record_kind */
    union {
        uint32_t client; /* RECORD_HOLDS: the id of the client whose holds these are */
        uint32_t pages;  /* RECORD_CELLS: the length of the run */
        struct {
            uint16_t size_index; /* any other kind: a record has RECORD_UNIT << size_index bytes */
            uint16_t shard;
        };
    };
};

/* A frame is module << SITE_MODULE_SHIFT | a return address, as that module's file numbers it. */
enum { SITE_MODULE_SHIFT = 56, SITE_NO_MODULE = 0xff, SITE_MAX_FRAMES = 64 };

/* Where one client allocates from. It never changes, and lasts while the client is attached or a
 * live object names it. The modules follow the frames, each as a byte that gives the length of its
 * build id, that id, and its path with a NUL. */
struct site {
    uint64_t checksum;    /* of the rest, so that a reader needs no lock */
    uint64_t attached_at; /* this and the next three are copies from the client's slot */
    uint32_t client;
    int32_t pid;
    char name[48];
    uint32_t bytes; /* of all of it */
    uint16_t frame_count, module_count;
    uint64_t frames[]; /* innermost first */
};

/* ---- Tables ---- */

enum table_id {
    /* From a name to an object, and to the time at which the root expires, or 0 for never. A number
     * below FIRST_EXPIRY_TIME is not a time, but the id of the client that the root ends with. */
    TABLE_ROOTS,
    /* From an object's ref to the channel of its armed finalizer, and to the channel of one that
     * has fallen due. Either may be 0. The second has FINALIZER_SENT set once it has been sent. */
    TABLE_FINALIZERS,
    /* From an object's ref to the bytes that its sample stands for, and to its site's record. */
    TABLE_SAMPLES,
    TABLES,
};

enum { FINALIZER_SENT = 1 };
#define FIRST_EXPIRY_TIME ((uint64_t)1 << 32)

/* An entry never changes. A new value gets a new entry. */
struct table_entry {
    uint64_t value, detail; /* see table_id */
    uint32_t hash;
    uint8_t length; /* of the key */
    uint8_t table;  /* a table_id */
    uint16_t maker; /* the thread that pins it until it is in its table */
    char key[];     /* with a NUL */
};

/* A table is open-addressed. A cell is one of these:
 *   0                     empty
 *   stamp << 32 | record  an entry. Each gets a fresh stamp, so a cell that reads the same twice
 *                         shows that its record was not reused in between.
 *   fingerprint << 32     a tombstone, with the high half of the removed key's hash
 * TABLE_CELL_FROZEN is added to each cell of a table that is being replaced. */
#define TABLE_CELL_FROZEN ((uint64_t)1 << 31)
/* The stamp's highest bit says that the entry's detail is 0. A migrated entry may lack it. */
#define TABLE_CELL_NO_DETAIL ((uint64_t)1 << 63)

struct table {
    /* Truth: stamp << 38 | log2(cells) << 32 | record, or 0 before the first entry. */
    _Alignas(CACHE_LINE) _Atomic uint64_t cells;
    _Alignas(CACHE_LINE) _Atomic uint32_t stamp;
    _Atomic uint32_t cells_used; /* hint: those that are not empty */
};

struct roots {
    _Alignas(CACHE_LINE) _Atomic uint32_t additions; /* futex: changes after a root is added */
    _Atomic uint32_t is_expiring; /* hint: the broker has cleared next_expiry for a pass */
    _Atomic uint64_t next_expiry; /* no root expires before this; 0 for none */
};

/* ---- Channels (these are collected objects, and lie among the users') ---- */

/* A cell is lap << CELL_LAP_SHIFT | flags | ref / TINY_GRANULE. The compare-and-swap that fills or
 * empties a cell is the commit point. The head and the tail are advanced afterwards, by any process
 * that finds them behind. */
#define CELL_REF_MASK (((uint64_t)1 << 39) - 1)
#define CELL_FINALIZER ((uint64_t)1 << 39) /* sent by the broker, perhaps twice */
#define CELL_SEALED ((uint64_t)1 << 40)    /* empty for good: a receiver has seen the close */
enum { CELL_LAP_SHIFT = 41, RETURNED_CELLS = 7 };
#define CELL_LAP_MASK (UINT64_MAX >> CELL_LAP_SHIFT)

struct channel {
    _Alignas(CACHE_LINE) uint64_t capacity;
    _Atomic uint32_t closed;
    _Atomic uint32_t receivers; /* futexes: a count of wake-ups << 1 | someone may be asleep */
    _Atomic uint32_t senders;
    _Atomic uint32_t has_returned; /* set for good before the first message is put back */
    _Alignas(CACHE_LINE) _Atomic uint64_t tail;
    _Alignas(CACHE_LINE) _Atomic uint64_t head;
    /* Messages that were put back, and are received first. A cell's lap counts its uses. These
     * cells adjoin the others, so that the collector scans both as one run. */
    _Atomic uint64_t returned[RETURNED_CELLS];
    _Alignas(CACHE_LINE) _Atomic uint64_t cells[];
};

/* ---- The header ---- */

struct chunk_range {
    uint32_t first, count;
};

/* What one shard_tx needs for itself. All of it is truth, under `lock`. */
struct shard {
    _Alignas(CACHE_LINE) struct lock lock;
    struct chunk_range locked[SPACES]; /* chunks that the shard_tx may have locked */
    uint32_t dead_spans;               /* head of the free list of span records */
    uint32_t fresh_span;               /* a span record that it may have claimed and not used */
    uint32_t record_pages;             /* its share of mheap.in_use that is in the record space */
    struct undo_log undo;
    uint32_t pages_with_room[RECORD_KINDS][RECORD_SIZES]; /* fixalloc's free lists */
};

struct mheap {
    _Alignas(CACHE_LINE) _Atomic uint64_t limit; /* bytes */
    _Atomic uint32_t opened[SPACES];             /* truth: no page from here on was ever taken */
    _Atomic uint32_t span_count; /* truth: span records below this have a home; at least 1 */
    /* While the broker holds this lock, it may punch any part of the file that lies beyond these
     * pages of each space and this many span records. See strays.h. */
    struct lock punch_lock;
    _Atomic uint32_t unpunched_pages[SPACES], unpunched_spans;
    _Alignas(CACHE_LINE) _Atomic uint32_t reclaim_cursor; /* hint: see sweep_before_growth */
    _Atomic uint32_t unfreed_records; /* hint: an entry or cells of a table await freeing */
    _Atomic uint32_t site_pages;      /* hint: those with sites of attached clients */
    /* Derived: their sum, modulo 2^64, is at least the number of dirty pages. See dirty.h. */
    _Atomic uint64_t dirtied, dirty_base;
    /* Truth: the pages that each shard has taken, less those that it has freed, modulo 2^32. Their
     * sum is what counts against the limit. */
    _Alignas(CACHE_LINE) _Atomic uint32_t in_use[MHEAP_SHARDS];
};

/* The threads that wait for memory. All fields are hints. */
struct queue {
    _Alignas(CACHE_LINE) _Atomic uint32_t occupied; /* some thread may have a ticket */
    _Atomic uint32_t tickets;                       /* the latest that was drawn */
    _Atomic uint32_t served;                        /* counts the waiters that got their memory */
};

enum gc_phase { GC_IDLE, GC_MARK = 2, GC_SWEEP };

enum {
    GC_PHASE_BITS = 2,
    GC_BULKY_SIZE = 2 << 20, /* collected objects from this size up are paced more tightly */
    SHADED_TINY_LOG = 15,
    SHADED_TINY_WORDS = (1 << SHADED_TINY_LOG) / 64,
};

/* Whether another cycle may find garbage that the last one did not. */
enum drops {
    DROPS_NONE,
    DROPS_NEW,
    DROPS_CLAIMED, /* by a cycle that is about to begin, and that will then clear them */
};

/* Only the broker changes the state and the figures. */
struct gc {
    _Alignas(CACHE_LINE) _Atomic uint64_t state; /* truth: cycle << GC_PHASE_BITS | gc_phase */
    /* At least 1. A section records the epoch at which it began, so the broker raises the epoch to
     * tell the sections that it must wait for from newer ones. A fork that copies an open section
     * raises it too, which makes the broker look at the sections again. */
    _Atomic uint64_t epoch;
    _Atomic uint64_t trigger; /* hint: a cycle is due when `allocated` reaches it */
    _Atomic int32_t percent;
    _Atomic uint32_t in_use;  /* set before the first collected object; never cleared */
    _Atomic uint32_t dropped; /* an enum drops */
    /* The collector does not finish marking while a section older than this epoch is open. */
    _Atomic uint64_t awaited_epoch;
    /* Truth: the latest cycle whose sweep had to leave out spans that a stopped process had locked,
     * or in which a client left an object with an earlier cycle's colour; or 0. See
     * gc_may_have_stale_garbage. */
    _Atomic uint64_t unswept_cycle;
    _Atomic uint64_t bulky_allowance; /* hint: for bulky_pending, or 0 if it has none */

    _Alignas(CACHE_LINE) _Atomic uint64_t allocated; /* hint: bytes since the last cycle began */
    _Atomic uint64_t wanted;                         /* cycles up to this one have been asked for */
    _Atomic uint64_t marked_objects;                 /* figures of the last cycle */
    _Atomic uint64_t marked_bytes;
    _Atomic uint64_t mark_ns;
    /* Hint: the bytes of bulky objects made since the last complete cycle began. */
    _Atomic uint64_t bulky_pending;
};

enum holdup { HOLDUP_NONE, HOLDUP_SECTION, HOLDUP_LOCK };

/* Clients ask the broker for work here, and see whether it is making progress. All fields are
 * hints. */
struct broker_mailbox {
    _Alignas(CACHE_LINE) _Atomic uint32_t bell; /* futex: the broker sleeps on it */
    _Atomic uint32_t answers;                   /* futex: changes when a request is done */
    _Atomic uint64_t trims_wanted, trims_done;
    _Atomic uint64_t progress; /* grows while the broker gets on with a collection or a trim */
    _Atomic uint64_t seen_at;  /* wall clock at the broker's latest turn. Never proof of death. */
    _Atomic uint32_t holdup;   /* what the broker is waiting for: an enum holdup */
    _Atomic uint32_t holdup_client;
    _Atomic uint64_t fd_request; /* see wire/mailbox_fd.h */
};

struct counters {
    _Alignas(CACHE_LINE) _Atomic uint64_t bad_frees;
    _Atomic uint64_t lock_takeovers;
    _Atomic uint64_t clients_reaped;
    _Atomic uint64_t broker_starts;
    _Atomic uint64_t damage_reports; /* times that anyone met an impossible record */
    _Atomic uint64_t failed_allocations;
    _Atomic uint64_t restores;       /* raised before the undo of a mutex puts saved bytes back */
    _Atomic uint32_t signals_undone; /* raised before it takes back a condition variable's signal */
    _Atomic uint32_t
        marked_frees; /* raised before shm_free frees an object with SLOT_FREE_AT_COMMIT */
};

/* What the broker must know of maps. Their own format is in heap/map/layout.h. */
struct maps {
    _Alignas(CACHE_LINE) _Atomic uint32_t in_use; /* set before the first map; never cleared */
    _Atomic uint32_t need_sweeping; /* likewise, before an entry can expire or a map is cleared */
    _Atomic uint32_t audits_wanted; /* truth: raised whenever parts may have been lost */
    _Atomic uint32_t audits_done;   /* what that was when the latest complete audit began */
    _Atomic uint32_t parts_passed;  /* raised when a thread may have left a part to another */
};

/* See heap_clock.h. Only the broker writes it. */
struct heap_clock {
    _Atomic uint64_t offset;        /* truth: the heap's clock less clock_ticks; 0 if never set */
    _Atomic uint64_t boot;          /* truth: in a backing file, the boot that `offset` is for */
    _Atomic uint64_t recorded;      /* the heap's clock at the broker's latest turn */
    _Atomic uint64_t ahead_of_wall; /* that, less the wall clock at the same turn, modulo 2^64 */
};

enum page_size { SMALL_PAGES, HUGE_PAGES, PAGE_SIZES };

/* What prefaulting has lately cost. See prefault.h. All fields are hints. */
struct page_costs {
    _Atomic uint32_t ns_per_page[PAGE_SIZES]; /* for each 8 KiB; 0 if never timed */
    _Atomic uint32_t pages_to_trial;          /* until the dearer size is tried again */
};

enum {
    HEAP_FILE_BACKED = 1,
    HEAP_MIGRATING = 2, /* the migration from format 1 has begun and not ended */
};

/* What heap_open reads before it maps anything. The first two fields never move. */
struct identity {
    char magic[8]; /* written last */
    uint32_t version;
    uint32_t flags;
    uint64_t capacity; /* bytes of address space for objects; the rest of the layout follows */
    uint64_t id;
    uint64_t created_at; /* wall clock, nanoseconds */
    uint64_t checksum;   /* of the fields from `version` to here */
};

struct heap_header {
    struct identity identity;
    /* The broker's record of a backing file: the boot that last wrote it, and whether it was then
     * synced with no client left. */
    char boot_id[40];
    uint32_t clean;
    _Atomic uint32_t client_count;    /* client slots below this have been used */
    _Atomic uint32_t thread_count;    /* the same for thread slots */
    _Atomic uint32_t orphans;         /* hint: a client has died since the last reaping began */
    _Atomic uint64_t huge_page_limit; /* huge pages are used while no more bytes than this are */
    struct lock reaper;
    struct heap_clock clock;
    _Atomic uint32_t charges_ahead; /* truth: see charge.h; never cleared */
    _Atomic uint32_t was_locked;    /* set before the first entry in the table of lockers */
    struct page_costs page_costs;
    struct counters counters;
    struct broker_mailbox mailbox;
    struct gc gc;
    struct roots roots;
    struct table tables[TABLES];
    struct queue queue;
    struct mheap mheap;
    struct mcentral mcentrals[SPAN_CLASSES];
    struct shard shards[MHEAP_SHARDS];
    _Atomic uint64_t shaded_tiny[SHADED_TINY_WORDS]; /* see gc_may_have_shaded_tiny */
    struct maps maps;
};

_Static_assert(sizeof(struct client) == 64, "format");
_Static_assert(sizeof(struct thread) == 64, "format");
_Static_assert(sizeof(struct mspan) == 64, "format");
_Static_assert(sizeof(struct heap_arena) == 2368, "format");
_Static_assert(sizeof(struct record_page) == 32, "format");
_Static_assert(sizeof(struct first_holds) == 128, "format");
_Static_assert(sizeof(struct shard) == 768, "format");
_Static_assert(sizeof(struct site) == 80, "format");
_Static_assert(sizeof(struct table_entry) == 24, "format");
_Static_assert(sizeof(struct channel) == 192, "format");
_Static_assert(offsetof(struct channel, returned[RETURNED_CELLS]) == 192, "the cells adjoin");
_Static_assert(sizeof(struct identity) == 48, "format");
_Static_assert(sizeof(struct heap_header) == 47360, "format");
_Static_assert(sizeof(struct heap_header) <= CLIENTS_OFFSET, "overlap");
_Static_assert(CLIENTS_OFFSET + CLIENT_SLOTS * sizeof(struct client) <= LOCKERS_OFFSET, "overlap");
_Static_assert(LOCKERS_OFFSET + CLIENT_SLOTS * sizeof(uint32_t) <= MAP_PINS_OFFSET, "overlap");
_Static_assert(MAP_PINS_OFFSET + THREAD_SLOTS * sizeof(uint64_t) <= THREADS_OFFSET, "overlap");
_Static_assert(THREADS_OFFSET + THREAD_SLOTS * sizeof(struct thread) <= FIRST_HOLDS_OFFSET,
               "overlap");
_Static_assert(FIRST_HOLDS_OFFSET + CLIENT_SLOTS * sizeof(struct first_holds) <= OBJECTS_OFFSET / 2,
               "gap");
_Static_assert((OBJECTS_OFFSET + MAX_CAPACITY) / TINY_GRANULE <= CELL_REF_MASK, "refs fit a cell");
_Static_assert((OBJECTS_OFFSET + MAX_CAPACITY) >> HOLD_STAMP_SHIFT == 0, "refs fit a hold");

#endif
