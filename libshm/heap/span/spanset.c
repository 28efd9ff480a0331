/* spanSets. Every access is sequentially consistent: a pusher sets a bit and then reads the summary
 * above it, while a searcher clears that summary and then reads the bit. */
#include "heap/span/spanset.h"

enum { FANOUT_SHIFT = 6, FANOUT = 1 << FANOUT_SHIFT, TOP = SET_LEVELS - 1 };

/* The word of a level that holds the bit for `span`. */
static _Atomic uint64_t *word_of(const struct heap *heap, unsigned set, int level, uint32_t span)
{
    uint64_t row = span >> FANOUT_SHIFT * (level + 1);
    return &heap->set_levels[level][row * SET_COLUMNS + set];
}

static unsigned position_of(int level, uint32_t span)
{
    return (span >> FANOUT_SHIFT * level) % FANOUT;
}

static uint64_t bit_of(int level, uint32_t span)
{
    return (uint64_t)1 << position_of(level, span);
}

static void set_bit(struct heap *heap, unsigned set, int level, uint32_t span)
{
    _Atomic uint64_t *word = word_of(heap, set, level, span);
    if (!(atomic_load(word) & bit_of(level, span)))
        atomic_fetch_or(word, bit_of(level, span));
}

void spanset_push(struct heap *heap, unsigned set, uint32_t span)
{
    for (int level = 0; level < SET_LEVELS; level++)
        set_bit(heap, set, level, span);
}

void spanset_remove(struct heap *heap, unsigned set, uint32_t span)
{
    _Atomic uint64_t *word = word_of(heap, set, 0, span);
    if (atomic_load(word) & bit_of(0, span))
        atomic_fetch_and(word, ~bit_of(0, span));
}

bool spanset_contains(const struct heap *heap, unsigned set, uint32_t span)
{
    for (int level = TOP; level >= 0; level--)
        if (!(atomic_load(word_of(heap, set, level, span)) & bit_of(level, span)))
            return false;
    return true;
}

/* Clears the summary bit over an empty word of `level`, and sets it again if a push has just filled
 * the word. A kill between those two steps hides the word's members from searches until the next
 * push, which is the same harm as a killed pusher does. */
static bool clear_empty_word(struct heap *heap, unsigned set, int level, uint32_t span)
{
    atomic_fetch_and(word_of(heap, set, level + 1, span), ~bit_of(level + 1, span));
    if (atomic_load(word_of(heap, set, level, span)) == 0)
        return true;
    set_bit(heap, set, level + 1, span);
    return false;
}

/* The first member in [span, end), or 0. Each turn descends from the top as far as bits lead. */
static uint32_t find_between(struct heap *heap, unsigned set, uint32_t span, uint32_t end)
{
    int level = TOP;
    while (span < end) {
        unsigned shift = (unsigned)(FANOUT_SHIFT * level);
        uint64_t word = atomic_load(word_of(heap, set, level, span));
        uint64_t ahead = word >> position_of(level, span);
        if (!ahead) {
            if (word || level == TOP || clear_empty_word(heap, set, level, span)) {
                span = ((span >> shift >> FANOUT_SHIFT) + 1) << FANOUT_SHIFT << shift;
                level = TOP;
            }
            continue;
        }
        if (!(ahead & 1))
            span = ((span >> shift) + (uint32_t)__builtin_ctzll(ahead)) << shift;
        if (level == 0)
            return span < end ? span : 0;
        level--;
    }
    return 0;
}

uint32_t spanset_next(struct heap *heap, unsigned set, uint32_t from)
{
    return find_between(heap, set, max_u32(from, 1), heap_span_count(heap));
}

uint32_t spanset_find(struct heap *heap, unsigned set, uint32_t from)
{
    uint32_t count = heap_span_count(heap);
    from = from < count ? max_u32(from, 1) : 1;
    uint32_t span = find_between(heap, set, from, count);
    return span ? span : find_between(heap, set, 1, from);
}
