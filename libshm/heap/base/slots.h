/* Reading slot bytes, 64 at a time. */
#ifndef SHM_HEAP_BASE_SLOTS_H
#define SHM_HEAP_BASE_SLOTS_H

#include "heap/base/heap.h"

#if defined(__SSE2__) && !defined(SHM_UNDER_TSAN)
#include <emmintrin.h>
#endif

enum { SLOTS_PER_WORD = 64 };

/* slots_matching sets bit i of its result if the bits of slot i that `mask` selects are `value`. */
#if defined(SHM_UNDER_TSAN)
/* ThreadSanitizer must see an acquire load of each byte. */
static inline uint64_t slots_matching(const _Atomic uint8_t *slots, uint8_t mask, uint8_t value)
{
    uint64_t bits = 0;
    for (unsigned i = 0; i < SLOTS_PER_WORD; i++)
        bits |= (uint64_t)((load_acquire(&slots[i]) & mask) == value) << i;
    return bits;
}
#elif defined(__SSE2__)
static inline uint64_t slots_matching(const _Atomic uint8_t *slots, uint8_t mask, uint8_t value)
{
    const __m128i *vectors = (const void *)slots;
    uint64_t bits = 0;
    atomic_signal_fence(memory_order_seq_cst);
#pragma GCC unroll 4
    for (unsigned i = 0; i < 4; i++) {
        __m128i masked = _mm_and_si128(_mm_load_si128(&vectors[i]), _mm_set1_epi8((char)mask));
        __m128i matches = _mm_cmpeq_epi8(masked, _mm_set1_epi8((char)value));
        bits |= (uint64_t)(uint32_t)_mm_movemask_epi8(matches) << 16 * i;
    }
    atomic_thread_fence(memory_order_acquire);
    return bits;
}
#else
_Static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__, "the first slot is a word's low byte");

static inline uint64_t slots_matching(const _Atomic uint8_t *slots, uint8_t mask, uint8_t value)
{
    const uint64_t each_byte = 0x0101010101010101;
    const uint64_t low_bits = 0x7f7f7f7f7f7f7f7f;
    const uint64_t gather = 0x0102040810204080; /* moves bit 8i to bit 56 + i */
    const uint64_t *words = (const void *)slots;
    uint64_t bits = 0;
    for (unsigned i = 0; i < 8; i++) {
        uint64_t word = (racy_load(&words[i]) & mask * each_byte) ^ value * each_byte;
        uint64_t zeroes = ~(((word & low_bits) + low_bits) | word | low_bits) >> 7;
        bits |= zeroes * gather >> 56 << 8 * i;
    }
    return bits;
}
#endif

/* The bits for slots that exist, in the word that starts at slot `first`. */
static inline uint64_t slots_word_mask(uint32_t first, uint32_t nelems)
{
    return UINT64_MAX >> (SLOTS_PER_WORD - min_u32(nelems - first, SLOTS_PER_WORD));
}

/* Bit i is set if slot `first` + i is free. `first` is a multiple of 64 below `nelems`. It acquires
 * the release store of each free that it sees. */
static inline uint64_t slots_free_word(const _Atomic uint8_t *slots, uint32_t first,
                                       uint32_t nelems)
{
    return slots_matching(slots + first, UINT8_MAX, SLOT_FREE) & slots_word_mask(first, nelems);
}

/* Bit i is set if slot `first` + i has this colour. The padding after the last slot has none. */
static inline uint64_t slots_coloured_word(const _Atomic uint8_t *slots, uint32_t first,
                                           uint8_t colour)
{
    return slots_matching(slots + first, SLOT_COLOUR, colour);
}

enum occupancy { SLOTS_EMPTY = 1, SLOTS_FULL = 2, SLOTS_PARTIAL = SLOTS_EMPTY | SLOTS_FULL };

static inline enum occupancy slots_occupancy(const _Atomic uint8_t *slots, uint32_t nelems)
{
    unsigned seen = 0;
    for (uint32_t first = 0; first < nelems && seen != SLOTS_PARTIAL; first += SLOTS_PER_WORD) {
        uint64_t free = slots_free_word(slots, first, nelems);
        seen |=
            (free ? SLOTS_EMPTY : 0U) | (free != slots_word_mask(first, nelems) ? SLOTS_FULL : 0U);
    }
    return (enum occupancy)seen;
}

static inline bool slots_are_all_free(const _Atomic uint8_t *slots, uint32_t nelems)
{
    for (uint32_t first = 0; first < nelems; first += SLOTS_PER_WORD)
        if (slots_free_word(slots, first, nelems) != slots_word_mask(first, nelems))
            return false;
    return true;
}

/* The number of set bits. On baseline x86-64, __builtin_popcountll would call a function in
 * libgcc. */
static inline uint32_t count_bits(uint64_t word)
{
    word -= word >> 1 & 0x5555555555555555;
    word = (word & 0x3333333333333333) + (word >> 2 & 0x3333333333333333);
    return (uint32_t)(((word + (word >> 4)) & 0x0f0f0f0f0f0f0f0f) * 0x0101010101010101 >> 56);
}

static inline uint32_t slots_count_free(const _Atomic uint8_t *slots, uint32_t nelems)
{
    uint32_t count = 0;
    for (uint32_t first = 0; first < nelems; first += SLOTS_PER_WORD)
        count += count_bits(slots_free_word(slots, first, nelems));
    return count;
}

static inline bool slot_is_collected(uint8_t slot)
{
    return slot & SLOT_COLOUR;
}

/* What a collected object is, by two bits of its slot byte. See heap/kinds.h. */
enum object_kind {
    OBJECT_PLAIN, /* its first words are references */
    OBJECT_MAP = SLOT_MAP >> SLOT_KIND_SHIFT,
    OBJECT_CHANNEL = SLOT_CHANNEL >> SLOT_KIND_SHIFT,
    OBJECT_KINDS = (SLOT_KIND >> SLOT_KIND_SHIFT) + 1, /* the last code is unused */
};

static inline enum object_kind slot_kind(uint8_t collected_slot)
{
    return (enum object_kind)((collected_slot & SLOT_KIND) >> SLOT_KIND_SHIFT);
}

static inline uint8_t slot_bits_of(enum object_kind kind)
{
    return (uint8_t)(kind << SLOT_KIND_SHIFT);
}

static inline bool slot_is_map_part(uint8_t slot)
{
    return (slot & ~SLOT_SUSPECT) == SLOT_MAP;
}

static inline bool slot_is_manual(uint8_t slot)
{
    return (slot & ~(SLOT_SAMPLED | SLOT_IN_TRANSACTION)) == SLOT_MANUAL;
}

#endif
