/* A map's format. docs/architecture.md says how the pieces work together.
 *
 * The header is a collected object. Below it is a trie of parts: nodes, segments and entries. The
 * collector does not mark parts. Whoever unlinks one frees it, and the broker's audit frees those
 * that a kill or the map's end has left unlinked.
 *
 * Links and cells are truth, and change only by compare-and-swap. An entry never changes once it is
 * linked. A node stays linked as long as its map lives. Fields are of the three kinds that
 * heap/base/layout.h names. */
#ifndef SHM_HEAP_MAP_LAYOUT_H
#define SHM_HEAP_MAP_LAYOUT_H

#include <stdbool.h>

#include "heap/base/layout.h"

/* A key's hash gives its path, whose leading digits lead from the root to a segment, and its
 * fingerprint, which places it in that segment. */
enum {
    MAP_DIGIT_BITS = 4,
    MAP_FANOUT = 1 << MAP_DIGIT_BITS,
    MAP_MAX_DEPTH = 6,
    MAP_PATH_BITS = MAP_MAX_DEPTH * MAP_DIGIT_BITS,
    MAP_PATHS = 1 << MAP_PATH_BITS,
    MAP_FINGERPRINT_BITS = 14,
    MAP_SECRET_BYTES = 192,
    MAP_STRIPES = 16,
};

/* How many paths lead through a link at this depth. */
static inline uint32_t map_paths_at(unsigned depth)
{
    return MAP_PATHS >> depth * MAP_DIGIT_BITS;
}

/* Which link a path takes in the node at this depth. */
static inline unsigned map_digit(uint32_t path, unsigned depth)
{
    return path / map_paths_at(depth + 1) % MAP_FANOUT;
}

/* ---- Parts ---- */

enum map_kind { MAP_ENTRY = 1, MAP_SEGMENT, MAP_NODE };

/* The start of every part. It is written before the slot is live, and says where to look for the
 * link or cell that leads to the part. */
struct map_part {
    uint64_t map;
    uint32_t path;        /* of an entry's key; or any one that leads to the segment or node */
    uint16_t fingerprint; /* of an entry's key */
    uint8_t kind;         /* a map_kind */
    union {
        uint8_t flags; /* of an entry */
        uint8_t depth; /* of a segment or a node */
    };
};

enum { MAP_EXPIRES = 1, MAP_REFERS = 2, MAP_LEAST_ENTRY = 32 };

/* After it come, in this order: with MAP_EXPIRES, a time by the heap's clock; with MAP_REFERS, a
 * ref and the bytes that it counts for; the key; and the value. */
struct map_entry {
    struct map_part part;
    uint32_t size;
    uint16_t key_size;
    uint16_t generation; /* the entry is dead unless this is the low half of the map's */
    uint64_t words[];
};

static inline uint64_t map_entry_bytes(unsigned flags, uint64_t key_size, uint64_t size)
{
    uint64_t words = (flags & MAP_EXPIRES ? 1U : 0U) + (flags & MAP_REFERS ? 2U : 0U);
    uint64_t bytes = sizeof(struct map_entry) + words * sizeof(uint64_t) + key_size + size;
    return bytes < MAP_LEAST_ENTRY ? MAP_LEAST_ENTRY : bytes;
}

/* A tally has three counts: writers that have yet to add their change, cells that are not empty,
 * and entries. The last comes at the top, since it can be below zero for a moment. */
#define MAP_TALLY_WRITER ((uint64_t)1)
#define MAP_TALLY_USED ((uint64_t)1 << 24)
#define MAP_TALLY_ENTRY ((uint64_t)1 << 40)

static inline bool tally_is_exact(uint64_t tally)
{
    return tally % MAP_TALLY_USED == 0;
}

static inline uint32_t tally_used(uint64_t tally)
{
    return (uint32_t)(tally % MAP_TALLY_ENTRY / MAP_TALLY_USED);
}

static inline uint32_t tally_entries(uint64_t tally)
{
    return (int64_t)tally < 0 ? 0 : (uint32_t)(tally / MAP_TALLY_ENTRY);
}

/* The low bits of `earliest`, which every writer of an expiring entry changes. */
#define MAP_EARLIEST_STAMP (((uint64_t)1 << 20) - 1)

/* An open-addressed table with linear probing. */
struct map_segment {
    struct map_part part;
    /* These two are derived. They are right if the tally has no writers, and otherwise the cells
     * must be counted. A killed writer stays in the tally until the segment is rebuilt. */
    _Atomic uint64_t tally;
    _Atomic int64_t bytes;     /* that its entries count for */
    _Atomic uint64_t earliest; /* no entry expires before this, less its stamp */
    _Atomic uint64_t cells[];
};

struct map_node {
    struct map_part part;
    _Alignas(CACHE_LINE) _Atomic uint64_t links[MAP_FANOUT];
    _Atomic uint64_t sums[MAP_FANOUT]; /* derived, and only in a cache: see sums.h */
};

/* ---- Links ---- */

/* From its low bits up, a link has a part's ref over 64, the part's shape, one more than the index
 * of a frozen cell that counts as a tombstone (or 0), and a version that every change raises. */
enum {
    MAP_LINK_SHAPE_SHIFT = 35,
    MAP_LINK_REMOVED_SHIFT = 38,
    MAP_LINK_VERSION_SHIFT = 47,
};

/* The shapes between these are segments of 64 << shape bytes. */
enum { SHAPE_NONE, SHAPE_SMALLEST, SHAPE_LARGEST = 6, SHAPE_NODE };

enum {
    MAP_MOST_CELLS = ((CACHE_LINE << SHAPE_LARGEST) - sizeof(struct map_segment)) / sizeof(uint64_t)
};

static inline uint64_t link_ref(uint64_t link)
{
    return link % ((uint64_t)1 << MAP_LINK_SHAPE_SHIFT) * CACHE_LINE;
}

static inline unsigned link_shape(uint64_t link)
{
    return (unsigned)(link % ((uint64_t)1 << MAP_LINK_REMOVED_SHIFT) >> MAP_LINK_SHAPE_SHIFT);
}

/* UINT32_MAX if there is no such cell. */
static inline uint32_t link_removed(uint64_t link)
{
    return (uint32_t)(link % ((uint64_t)1 << MAP_LINK_VERSION_SHIFT) >> MAP_LINK_REMOVED_SHIFT) - 1;
}

/* The value that follows `link` and leads to a part. */
static inline uint64_t link_after(uint64_t link, uint64_t ref, unsigned shape)
{
    return ((link >> MAP_LINK_VERSION_SHIFT) + 1) << MAP_LINK_VERSION_SHIFT |
           (uint64_t)shape << MAP_LINK_SHAPE_SHIFT | ref / CACHE_LINE;
}

/* A link's version wraps after some milliseconds of changes, and a freed segment's slot is soon
 * used again, so a stopped thread could find the very value that it read. The map therefore counts
 * half turns of any link's version, before the change that ends one. Of the two in a whole turn,
 * the second is certain to be counted after the link was read. */
static inline bool link_ends_half_turn(uint64_t link)
{
    return (link << 1) >> (MAP_LINK_VERSION_SHIFT + 1) == 0;
}

static inline uint32_t shape_bytes(unsigned shape)
{
    if (shape == SHAPE_NONE)
        return 0;
    return shape == SHAPE_NODE ? (uint32_t)sizeof(struct map_node) : (uint32_t)CACHE_LINE << shape;
}

/* For the shape of a segment. */
static inline uint32_t shape_cells(unsigned shape)
{
    return (uint32_t)((((uint32_t)CACHE_LINE << shape) - sizeof(struct map_segment)) /
                      sizeof(uint64_t));
}

/* ---- Cells ---- */

/* From its low bits up, a cell has an entry's ref over 16, four flags, a version and the key's
 * fingerprint. A cell is empty, then has entries of one key in rising versions, and then is a
 * tombstone for good. So it never has the same value twice, and a late compare-and-swap fails. */
#define MAP_CELL_FROZEN ((uint64_t)1 << 37) /* it is being copied, and keeps its entry */
#define MAP_CELL_GRACE ((uint64_t)1 << 38)  /* the hand passes it once more */
#define MAP_CELL_HIT ((uint64_t)1 << 39)    /* it has been used since the hand passed */
#define MAP_CELL_READ ((uint64_t)1 << 40)   /* a reader may have pinned the entry */
#define MAP_CELL_VERSION ((uint64_t)1 << 41)
#define MAP_CELL_FLAGS (MAP_CELL_VERSION - MAP_CELL_FROZEN)
#define MAP_CELL_VERSIONS (((uint64_t)1 << MAP_CELL_FINGERPRINT_SHIFT) - MAP_CELL_VERSION)
#define MAP_TOMBSTONE MAP_CELL_VERSION

enum { MAP_CELL_FINGERPRINT_SHIFT = 64 - MAP_FINGERPRINT_BITS, MAP_ENTRY_ALIGN = 16 };

/* 0 in an empty cell and in a tombstone. */
static inline uint64_t cell_ref(uint64_t cell)
{
    return cell % MAP_CELL_FROZEN * MAP_ENTRY_ALIGN;
}

static inline bool cell_is_empty(uint64_t cell)
{
    return (cell & ~MAP_CELL_FLAGS) == 0;
}

static inline uint16_t cell_fingerprint(uint64_t cell)
{
    return (uint16_t)(cell >> MAP_CELL_FINGERPRINT_SHIFT);
}

/* Where the probe for a fingerprint begins. */
static inline uint32_t fingerprint_home(uint16_t fingerprint, uint32_t cells)
{
    return fingerprint * cells >> MAP_FINGERPRINT_BITS;
}

/* ---- The header ---- */

/* Threads count events in different stripes, so that they do not share a cache line. */
struct map_stripe {
    _Alignas(CACHE_LINE) _Atomic uint64_t hits;
    _Atomic uint64_t misses, evictions, expirations;
};

/* The hand is laps << MAP_HAND_BITS | a path << MAP_PATH_BITS | a fraction of one. */
enum { MAP_HAND_BITS = 2 * MAP_PATH_BITS };

struct map_header {
    _Atomic uint64_t root; /* a link */
    uint64_t max_bytes;
    _Atomic uint32_t generation;       /* truth: raising it clears the map */
    _Atomic uint32_t swept_generation; /* no entry of an earlier one is left */
    _Atomic uint8_t flags_used;        /* an entry's flags are added before it is linked */
    _Atomic uint32_t half_turns;       /* truth: see link_ends_half_turn */
    _Alignas(CACHE_LINE) uint8_t secret[MAP_SECRET_BYTES];
    _Alignas(CACHE_LINE) _Atomic uint64_t sum;  /* of the root link */
    _Alignas(CACHE_LINE) _Atomic uint64_t hand; /* hint: where eviction goes on */
    struct map_stripe stripes[MAP_STRIPES];
};

/* ---- Pins ---- */

/* A thread's pin is 0, or a part's ref over 16, the path of the call's key, and two flags. */
enum { MAP_PIN_ACTIVE = 1, MAP_PIN_PASSED = 2, MAP_PIN_PATH_SHIFT = 2, MAP_PIN_REF_SHIFT = 26 };

static inline uint64_t pin_of(uint64_t ref, uint32_t path)
{
    return ref / MAP_ENTRY_ALIGN << MAP_PIN_REF_SHIFT | path << MAP_PIN_PATH_SHIFT | MAP_PIN_ACTIVE;
}

static inline uint64_t pin_ref(uint64_t pin)
{
    return (pin >> MAP_PIN_REF_SHIFT) * MAP_ENTRY_ALIGN;
}

static inline uint32_t pin_path(uint64_t pin)
{
    return pin >> MAP_PIN_PATH_SHIFT & (MAP_PATHS - 1);
}

_Static_assert(sizeof(struct map_entry) == 24, "format");
_Static_assert(sizeof(struct map_segment) == 40, "format");
_Static_assert(sizeof(struct map_node) == 320, "format");
_Static_assert(sizeof(struct map_header) == 1408, "format");
_Static_assert((OBJECTS_OFFSET + MAX_CAPACITY) / MAP_ENTRY_ALIGN < MAP_CELL_FROZEN, "refs fit");
_Static_assert(MAP_MOST_CELLS < 1 << (MAP_LINK_VERSION_SHIFT - MAP_LINK_REMOVED_SHIFT), "indices");

#endif
