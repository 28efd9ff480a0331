/* Size classes and span classes. The tables are generated, and are part of the format. */
#ifndef SHM_HEAP_BASE_SIZECLASSES_H
#define SHM_HEAP_BASE_SIZECLASSES_H

#include <stdbool.h>
#include <stddef.h>

#include "heap/base/layout.h"

struct size_class {
    /* For size = odd << shift: odd * inverse is 1 modulo 2^64. Rotating n * inverse right by shift
     * gives n / size if that is exact, and else more than any span's nelems. */
    uint64_t inverse;
    uint32_t size;
    /* ceil(2^32 / size). For an offset in a span, the high half of offset * div_magic is the slot,
     * and the low half is under div_magic exactly when the offset is the slot's start. */
    uint32_t div_magic;
    uint16_t nelems;
    uint16_t npages;
};

enum { FINE_LIMIT = 1024, FINE_STEP = 8, COARSE_STEP = 128 };

#pragma GCC visibility push(hidden)
extern const struct size_class size_classes[SIZE_CLASSES];
extern const uint8_t size_class_fine[FINE_LIMIT / FINE_STEP + 1];
extern const uint8_t size_class_coarse[MAX_SMALL_SIZE / COARSE_STEP + 1];
#pragma GCC visibility pop

/* `size` is at most MAX_SMALL_SIZE. */
static inline unsigned size_class_of(size_t size)
{
    if (__builtin_expect(size <= FINE_LIMIT, 1))
        return size_class_fine[(size + FINE_STEP - 1) / FINE_STEP];
    return size_class_coarse[(size + COARSE_STEP - 1) / COARSE_STEP];
}

enum scanning { SCAN, NOSCAN };

static inline unsigned span_class_of(unsigned size_class, enum scanning scanning)
{
    return size_class << 1 | scanning;
}

static inline bool span_class_is_scan(unsigned span_class)
{
    return (span_class & 1) == SCAN;
}

static inline bool span_class_is_large(unsigned span_class)
{
    return span_class >> 1 == 0;
}

static inline const struct size_class *span_class_info(unsigned span_class)
{
    return &size_classes[span_class >> 1];
}

static inline uint64_t span_class_bytes(unsigned span_class)
{
    return span_class_info(span_class)->npages * PAGE_BYTES;
}

#endif
