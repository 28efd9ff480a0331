/* The heap's format: every structure that lies in shared memory. docs/format.md draws the map.
 *
 * Shared memory holds offsets and indices, never pointers. Zero is the empty value of every table,
 * so a sparse file is a valid start. Each field is one of three kinds:
 *   truth    changed by one store, or under the mheap's undo log
 *   derived  recomputed from truth by whoever finds it half done
 *   hint     may be stale or lost; that costs only time
 *
 * A field may be added where released heaps hold zeroes, if zero keeps their behaviour. Any other
 * change here is a new FORMAT_VERSION, and needs a migration from the released ones. */
#ifndef SHM_HEAP_LAYOUT_H
#define SHM_HEAP_LAYOUT_H

#include <stdatomic.h>
#include <stdint.h>

#define FORMAT_MAGIC "libshm\n" /* eight bytes with its NUL */

enum {
    FORMAT_VERSION = 1,
    CACHE_LINE = 64,

    PAGE_SHIFT = 13,
    CHUNK_PAGES = 512, /* 4 MiB: the smallest run with a summary of its own */
    ARENA_CHUNKS = 16,
    ARENA_PAGES = ARENA_CHUNKS * CHUNK_PAGES, /* 64 MiB */
    GROUP_ARENAS = 16,                        /* 1 GiB */

    SIZE_CLASSES = 68, /* class 0 stands for large objects */
    SPAN_CLASSES = 2 * SIZE_CLASSES,
    MAX_SMALL_SIZE = 32768,

    CLIENT_SLOT_BITS = 12,
    CLIENT_SLOTS = 1 << CLIENT_SLOT_BITS, /* slot 0 is the broker's */
    MAX_CLIENTS = CLIENT_SLOTS - 1,
    THREAD_SLOTS = 16384, /* slot 0 is never used */
    MAX_THREADS = THREAD_SLOTS - 1,
};

#define PAGE_BYTES ((uint64_t)1 << PAGE_SHIFT)
#define CHUNK_BYTES (CHUNK_PAGES * PAGE_BYTES)
#define MIN_LIMIT ((uint64_t)1 << 20)
#define MAX_CAPACITY ((uint64_t)1 << 40)

/* The first chunk holds the header and these three tables, followed by an unused gap. The objects
 * come next, then another gap, and then all other tables and records. The gaps keep a program that
 * overruns an object from overwriting the allocator's own data. */
#define CLIENTS_OFFSET ((uint64_t)64 << 10)
#define LOCKERS_OFFSET ((uint64_t)320 << 10) /* per client slot, a uint32_t: see memlock.h */
#define THREADS_OFFSET ((uint64_t)512 << 10)
#define OBJECTS_OFFSET CHUNK_BYTES

/* ---- Locks ---- */

#define LOCK_CONTENDED 0x80000000U

struct lock {
    _Atomic uint32_t word;  /* 0, or the holder's client id, with LOCK_CONTENDED */
    _Atomic uint32_t turns; /* counts acquisitions, so that an inspector can tell it saw none */
};

enum undo_kind { UNDO_NONE, UNDO_WORD32, UNDO_WORD64, UNDO_PAGES_TAKEN, UNDO_PAGES_FREED };

struct undo_entry {
    uint64_t place; /* offset << UNDO_KIND_BITS | undo_kind; of the word or of the first page */
    uint64_t value; /* the word's old value, or the number of pages */
};

enum { UNDO_ENTRIES = 31, UNDO_KIND_BITS = 8, UNDO_KIND_MASK = (1 << UNDO_KIND_BITS) - 1 };

struct undo_log {
    _Atomic uint64_t count; /* the commit point is the store of 0 */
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

struct thread {
    _Atomic uint32_t client; /* truth: 0 if free. Not cleared while the thread owns a span. */
    uint32_t unused;
    _Atomic uint64_t section; /* 0, or gc.epoch as it was when the open section began */
    uint8_t padding[48];
};

/* ---- Pages ---- */

/* The lengths of three runs of free pages in a range: the one at its start, the longest, and the
 * one at its end. Derived. */
struct summary {
    uint32_t start, max, end;
};

/* All guarded by the mheap's lock. The arena's page-to-span map is its slice of the page map. */
struct heap_arena {
    uint64_t free[ARENA_PAGES / 64]; /* truth */
    /* A page's bit is set before the page is used. If it is clear, the page reads as zero and takes
     * no memory. */
    uint64_t dirty[ARENA_PAGES / 64];
    struct summary chunks[ARENA_CHUNKS];
    uint32_t freed_at[ARENA_CHUNKS]; /* hint: mheap.tick at the chunk's latest free */
    uint32_t zeroed_base;            /* no page of the arena from here on was ever used */
    uint32_t unused[15];
};

/* One of the two page spaces: objects, and the allocator's own records. */
struct page_space {
    _Atomic uint32_t opened; /* truth: pages below this are in open arenas */
    _Atomic uint32_t in_use; /* truth: pages counted against the limit */
};

/* ---- Spans ---- */

enum span_state {
    SPAN_DEAD,
    SPAN_IN_USE,     /* slots of one size class, or one large object */
    SPAN_FOR_REGION, /* part of a region */
};

enum { SPAN_STATE_MASK = 3, SPAN_INCARNATION = 4 };

/* Set in mspan.owner, beside a thread's number, while a freed large span waits in that thread's
 * cache. Any process may take such a span away. */
#define OWNER_IDLE 0x80000000U

/* One byte per slot is the truth about its object. Only the span's owner changes a byte from
 * SLOT_FREE to live, but any process may set it back to SLOT_FREE. Each change is one plain
 * store. */
enum {
    SLOT_FREE = 0,
    SLOT_COLOUR = 0x03,  /* nonzero in a collected object: */
    SLOT_EVEN = 0x01,    /*   black in even cycles, white in odd ones */
    SLOT_ODD = 0x02,     /*   the reverse */
    SLOT_GREY = 0x03,    /*   shaded by the barrier and not yet scanned */
    SLOT_SAMPLED = 0x04, /* a small manual object that may have a SPECIAL_SAMPLE */
    SLOT_MANUAL = 0x08,  /* without a colour */
    SLOT_CHANNEL = 0x08, /* with a colour */
    SLOT_TINY = 0xf0,    /* a tiny block; bit 4 + i is set if an object ends with granule i */
    SLOT_TINY_SHIFT = 4,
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
    /* Truth. Small span: the thread that allocates from it, or 0; changed under the mcentral's
     * lock. Large span: 0, or the thread that is allocating, freeing or caching it; changed by
     * compare-and-swap. Region span: a client id. */
    _Atomic uint32_t owner;
    uint8_t span_class;            /* size class << 1 | noscan */
    _Atomic uint8_t announced;     /* hint: a slot was freed since the owner last looked */
    _Atomic uint8_t has_collected; /* set before the first collected object; never cleared */
    _Atomic uint8_t large_slot;
    _Atomic uint32_t life;     /* truth: incarnation | span_state; under the mheap's lock */
    uint32_t npages;           /* under the mheap's lock; realloc changes it in a large span */
    _Atomic uint32_t sweepgen; /* the cycle it was last swept for; under the mcentral's lock */
    uint32_t specials;         /* first special record; under the mheap's lock */
    union {
        _Atomic uint64_t nrefs;       /* large scan span: how many of its words are references */
        _Atomic uint64_t region_used; /* region span: the bytes that have been handed out */
        /* Small span: a hint. It is 1 while the owner runs under memcheck, and then the span's
         * objects must not grow in place. */
        _Atomic uint64_t has_red_zones;
    };
    _Atomic uint32_t site; /* large or region span: its site record, or 0; set before use */
    uint32_t next_dead;    /* the free list of span records; under the mheap's lock */
};

/* A spanSet is a bitmap over span numbers with two levels of summary bits. Each level is a table
 * with one column per set, so that all sets share the same few pages. Every set is a hint, except
 * that the collector relies on the grey set while the broker that began the marking lives. */
enum {
    SETS_PER_CLASS = 4, /* partial and full, each for even and odd sweepgen */
    SET_GREY = SPAN_CLASSES * SETS_PER_CLASS,
    SET_COLUMNS = SET_GREY + 8,
    SET_LEVELS = 3,
};

struct mcentral {
    _Alignas(CACHE_LINE) struct lock lock;
    uint32_t cursor; /* hint: where the next search of the sets begins; under the lock */
};

/* ---- Records (fixalloc) ---- */

enum record_kind {
    RECORD_NONE,
    RECORD_SLOTS, /* a span's slot bytes or start bitmap */
    RECORD_ROOT,
    RECORD_SPECIAL,
    RECORD_SITE,       /* a call site of the profiler */
    RECORD_HOLDS,      /* a whole page of references that one client holds; 0 is an empty cell */
    RECORD_ROOT_TABLE, /* a run of whole pages */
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

/* Describes a page of the record space, or the first of a run. Truth, under the mheap's lock. */
struct record_page {
    uint64_t used[RECORDS_PER_PAGE / 64]; /* one bit per record */
    uint32_t next, previous;              /* pages of this kind and size that have room */
    uint32_t kind;                        /* a record_kind */
    union {
        uint32_t client;     /* RECORD_HOLDS: the id of the client whose holds these are */
        uint32_t pages;      /* RECORD_ROOT_TABLE: the length of the run */
        uint32_t size_index; /* any other kind: each record has RECORD_UNIT << size_index bytes */
    };
};

enum special_kind {
    SPECIAL_NONE,
    SPECIAL_SAMPLE,
    SPECIAL_FINALIZER_ARMED, /* its object was reachable at the last collection */
    /* It was unreachable. It and its channel are kept alive until it has been sent. */
    SPECIAL_FINALIZER_READY,
    /* It has been sent, perhaps twice. The first receiver removes this record, and a receiver that
     * finds no record drops the message as a duplicate. */
    SPECIAL_FINALIZER_SENT,
};

/* Extra facts about one live object, in its span's list. Under the mheap's lock. */
struct special {
    uint32_t next;
    uint32_t kind; /* a special_kind */
    uint64_t object;
    uint64_t value; /* finalizer: the channel. Sample: the bytes that it stands for. */
    uint64_t site;  /* sample: its site record */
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

/* ---- Roots ---- */

struct root {
    _Atomic uint64_t value;
    _Atomic uint64_t expires_at; /* by the heap's clock; 0 for never */
    uint32_t hash;
    uint32_t length;
    char name[]; /* with a NUL */
};

/* The roots are in an open-addressed table. A cell is 0, ROOT_TOMBSTONE, or stamp << 32 | record.
 * Each new cell gets a fresh stamp. So a reader with no lock can read a root and then its cell
 * again: if the cell is the same, the record was not reused meanwhile. */
#define ROOT_TOMBSTONE ((uint64_t)1 << 32)

struct roots {
    _Alignas(CACHE_LINE) struct lock lock;
    _Atomic uint64_t table; /* truth: stamp << 38 | log2(cells) << 32 | record; 0 for none */
    uint32_t stamp;
    uint32_t cells_used;          /* hint: never fewer than the cells that are not 0 */
    uint32_t in_doubt[2];         /* records that the next holder frees, unless published */
    _Atomic uint32_t additions;   /* futex: changes after a root is added */
    _Atomic uint64_t next_expiry; /* no root expires before this; 0 if none does */
};

/* ---- Channels (these are collected objects, and lie among the users') ---- */

/* A cell is lap << CELL_LAP_SHIFT | flags | ref / TINY_GRANULE. The compare-and-swap that fills or
 * empties a cell is the commit point. The head and the tail are advanced afterwards, by any process
 * that finds them behind. */
#define CELL_REF_MASK (((uint64_t)1 << 39) - 1)
#define CELL_FINALIZER ((uint64_t)1 << 39) /* sent by the broker, perhaps twice */
#define CELL_SEALED ((uint64_t)1 << 40)    /* empty for good: a receiver has seen the close */
enum { CELL_LAP_SHIFT = 41 };
#define CELL_LAP_MASK (UINT64_MAX >> CELL_LAP_SHIFT)

struct channel {
    _Alignas(CACHE_LINE) uint64_t capacity;
    _Atomic uint32_t closed;
    _Atomic uint32_t receivers; /* futexes: a count of wake-ups << 1 | someone may be asleep */
    _Atomic uint32_t senders;
    _Alignas(CACHE_LINE) _Atomic uint64_t tail;
    _Alignas(CACHE_LINE) _Atomic uint64_t head;
    _Alignas(CACHE_LINE) _Atomic uint64_t cells[];
};

/* ---- The header ---- */

struct mheap {
    _Alignas(CACHE_LINE) struct lock lock;
    struct page_space objects, records;
    _Atomic uint64_t limit;          /* bytes; changed under the lock */
    _Atomic uint32_t span_count;     /* truth: span records below this have been used; at least 1 */
    uint32_t dead_spans;             /* truth: head of the free list of span records */
    _Atomic uint32_t tick;           /* hint: seconds that brokers have run */
    _Atomic uint32_t reclaim_cursor; /* hint: where sweeping before growth goes on */
    /* Truth: free pages that the scavenger has taken while it returns them to the kernel. They are
     * not free, not counted as in use, and belong to no span or record. */
    uint64_t scavenging_offset;
    uint64_t scavenging_pages;
    struct undo_log undo;
    uint32_t pages_with_room[RECORD_KINDS][RECORD_SIZES]; /* truth: fixalloc's free lists */
};

enum gc_phase {
    GC_IDLE,
    GC_PREPARE, /* the barrier is on; the broker waits for older sections to end */
    GC_MARK,
    GC_SWEEP,
};

enum { GC_PHASE_BITS = 2 };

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
    _Atomic uint32_t dropped; /* hint: a reference was dropped since the last cycle began */

    _Alignas(CACHE_LINE) _Atomic uint64_t allocated; /* hint: bytes since the last cycle began */
    _Atomic uint64_t wanted;                         /* cycles up to this one have been asked for */
    _Atomic uint64_t marked_objects;                 /* figures of the last cycle */
    _Atomic uint64_t marked_bytes;
    _Atomic uint64_t mark_ns;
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
    _Atomic uint64_t fd_request; /* see wire/mailbox_fd.h; a broker of release 1.0 ignores it */
};

struct counters {
    _Alignas(CACHE_LINE) _Atomic uint64_t bad_frees;
    _Atomic uint64_t lock_takeovers;
    _Atomic uint64_t clients_reaped;
    _Atomic uint64_t broker_starts;
    _Atomic uint64_t damage_reports; /* times that anyone met an impossible record */
    _Atomic uint64_t failed_allocations;
};

/* See heap_clock.h. Only the broker writes it. All zero in a heap of release 1.0. */
struct heap_clock {
    _Atomic uint64_t offset;        /* truth: the heap's clock less clock_ticks; 0 if never set */
    _Atomic uint64_t boot;          /* truth: in a backing file, the boot that `offset` is for */
    _Atomic uint64_t recorded;      /* the heap's clock at the broker's latest turn */
    _Atomic uint64_t ahead_of_wall; /* that, less the wall clock at the same turn, modulo 2^64 */
};

enum { HEAP_FILE_BACKED = 1 };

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
    struct counters counters;
    struct broker_mailbox mailbox;
    struct gc gc;
    struct roots roots;
    struct mheap mheap;
    struct mcentral mcentrals[SPAN_CLASSES];
    struct heap_clock clock;
    _Atomic uint32_t charges_ahead; /* truth: see charge.h; never cleared */
    _Atomic uint32_t was_locked;    /* set before the first entry in the table of lockers */
};

_Static_assert(sizeof(struct client) == 64, "format");
_Static_assert(sizeof(struct thread) == 64, "format");
_Static_assert(sizeof(struct mspan) == 64, "format");
_Static_assert(sizeof(struct heap_arena) == 2368, "format");
_Static_assert(sizeof(struct record_page) == 32, "format");
_Static_assert(sizeof(struct special) == 32, "format");
_Static_assert(sizeof(struct site) == 80, "format");
_Static_assert(sizeof(struct root) == 24, "format");
_Static_assert(sizeof(struct channel) == 192, "format");
_Static_assert(sizeof(struct identity) == 48, "format");
_Static_assert(sizeof(struct heap_header) == 9984, "format");
_Static_assert(CLIENTS_OFFSET + CLIENT_SLOTS * sizeof(struct client) <= LOCKERS_OFFSET, "overlap");
_Static_assert(LOCKERS_OFFSET + CLIENT_SLOTS * sizeof(uint32_t) <= THREADS_OFFSET, "overlap");
_Static_assert(THREADS_OFFSET + THREAD_SLOTS * sizeof(struct thread) < OBJECTS_OFFSET / 2, "gap");
_Static_assert((OBJECTS_OFFSET + MAX_CAPACITY) / TINY_GRANULE <= CELL_REF_MASK, "refs fit a cell");

#endif
