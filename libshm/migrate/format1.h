/* The structures of format 1 that differ from the present ones. This file never changes.
 *
 * Every table lies at the same offset in both formats. Clients, threads, slot bytes, spanSets,
 * sites, holds, channels and the table of roots mean the same in both. A span record differs only
 * in `home`, which was the head of the span's list of specials. An arena had a bitmap of free pages
 * in place of `taken`, wider summaries in place of `summaries` and `locks`, and times in
 * `freed_lately`. */
#ifndef SHM_MIGRATE_FORMAT1_H
#define SHM_MIGRATE_FORMAT1_H

#include <stddef.h>

#include "heap/base/layout.h"

enum { V1_SUMMARY_BYTES = 12, V1_UNDO_ENTRIES = 31, V1_RECORD_SPECIAL = 3 };

enum { V1_GC_IDLE, V1_GC_PREPARE, V1_GC_MARK, V1_GC_SWEEP };

enum v1_special_kind { V1_SAMPLE = 1, V1_FINALIZER_ARMED, V1_FINALIZER_READY, V1_FINALIZER_SENT };

/* It fills the first half of a record of RECORD_UNIT bytes. */
struct v1_special {
    uint32_t next;
    uint32_t kind;
    uint64_t object;
    uint64_t value; /* finalizer: the channel. Sample: the bytes that it stands for. */
    uint64_t site;
};

struct v1_header {
    struct identity identity;
    char boot_id[40];
    uint32_t clean, client_count, thread_count, orphans;
    uint64_t huge_page_limit;
    uint32_t reaper, reaper_turns;
    struct {
        _Alignas(CACHE_LINE) uint64_t bad_frees;
        uint64_t lock_takeovers, clients_reaped, broker_starts, damage_reports, failed_allocations;
    } counters;
    struct {
        _Alignas(CACHE_LINE) uint32_t bell;
        uint32_t answers;
        uint64_t trims_wanted, trims_done, progress, seen_at;
        uint32_t holdup, holdup_client;
    } mailbox;
    struct {
        _Alignas(CACHE_LINE) uint64_t state;
        uint64_t epoch, trigger;
        int32_t percent;
        uint32_t in_use, dropped;
        _Alignas(CACHE_LINE) uint64_t allocated;
        uint64_t wanted, marked_objects, marked_bytes, mark_ns;
    } gc;
    struct {
        _Alignas(CACHE_LINE) uint32_t lock;
        uint32_t turns;
        uint64_t table;
        uint32_t stamp, cells_used, in_doubt[2], additions;
        uint64_t next_expiry;
    } roots;
    struct {
        _Alignas(CACHE_LINE) uint32_t lock;
        uint32_t turns;
        struct {
            uint32_t opened, in_use;
        } spaces[SPACES];
        uint64_t limit;
        uint32_t span_count, dead_spans, tick, reclaim_cursor;
        uint64_t scavenging_offset, scavenging_pages;
        uint64_t undo_count;
        struct undo_entry undo[V1_UNDO_ENTRIES];
    } mheap; /* The free lists of records and the mcentrals follow. Nothing in them is needed. */
};

_Static_assert(offsetof(struct v1_header, mheap.undo) == 520, "format 1");
_Static_assert(offsetof(struct v1_header, reaper) == offsetof(struct heap_header, reaper),
               "the header is the same up to here");
_Static_assert(2 * sizeof(struct v1_special) == RECORD_UNIT, "format 1");

#endif
