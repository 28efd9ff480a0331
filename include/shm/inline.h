/* libshm: shm_alloc and shm_free with their fast paths compiled into the caller.
 *
 * shm_alloc_inline and shm_free_inline mean exactly what shm_alloc and shm_free do, and the two
 * pairs can be mixed freely. They check the same things, feed the same profiler and survive the
 * same kills. They save the call into the library for most objects of up to 1 KiB, and cost about
 * 100 bytes of code at each use. They need gcc or clang.
 *
 * A program that is built with them runs correctly with every later library. One that lays out its
 * caches differently leaves shm_inline_cache_1 pointing at zeroes, and then both make the call.
 *
 * Everything else in this file is private to the library. */
#ifndef SHM_INLINE_H
#define SHM_INLINE_H

#include <shm/shm.h>

#ifdef __cplusplus
extern "C" {
#endif

/* NOLINTBEGIN(modernize-*) */

#define SHM_INLINE_FUNCTION static inline __attribute__((__always_inline__))

enum {
    SHM_INLINE_MAX_SIZE = 1024,
    SHM_INLINE_SIZE_STEP = 8,
    SHM_INLINE_BINS = 136,
    SHM_INLINE_PAGES = 8192, /* four times what a thread keeps, as its spans may be scattered */
    SHM_INLINE_PAGE_BYTES = 8192,
    SHM_INLINE_FREE = 0, /* the two values of a slot byte that the fast paths know */
    SHM_INLINE_LIVE = 8
};

#ifdef __cplusplus
typedef uint8_t shm_inline_byte;
#else
__extension__ typedef _Atomic uint8_t shm_inline_byte;
#endif

/* A free slot, and its slot byte. */
struct shm_inline_slot {
    shm_ref ref;
    shm_inline_byte *slot;
};

/* The free slots of one span class: a stack of recent frees, and a word of the current span. */
struct __attribute__((__aligned__(64))) shm_inline_bin {
    struct shm_inline_slot *top, *bottom, *end;
    uint64_t alloc_cache;         /* bit i: slot i after `first` is free */
    struct shm_inline_slot first; /* the first of the 64 slots that alloc_cache covers */
    uint64_t size;
    uint64_t spare; /* the fast paths here do not use it */
};

/* A page of a span that the thread owns. The index of these is direct-mapped and has no tags: an
 * entry accepts only the starts of its own span's slots, so a wrong or empty one finds nothing. */
struct shm_inline_page {
    uint64_t start;
    uint64_t inverse; /* of the odd part of the slot size, modulo 2^64 */
    shm_inline_byte *slots;
    uint32_t nelems; /* 0 in an empty entry */
    uint16_t bin;    /* its offset in the cache */
    uint8_t shift;   /* the slot size is its odd part << shift */
    uint8_t
        will_rescan; /* the thread will scan the span again, so a freed slot need not be listed */
};

/* The beginning of a thread's cache for one heap. */
struct shm_inline_cache {
    struct shm_inline_bin bins[SHM_INLINE_BINS]; /* first, which saves an addition */
    shm_heap *handle;    /* anything but the caller's handle makes every fast path give up */
    int64_t next_sample; /* bytes to allocate before the profiler's next sample */
    uint16_t fine_bins[SHM_INLINE_MAX_SIZE / SHM_INLINE_SIZE_STEP + 1]; /* each size's bin */
    struct shm_inline_page owned[SHM_INLINE_PAGES] __attribute__((__aligned__(64)));
};

/* The cache that this thread used last, or one that is all zero. The initial-exec model saves a
 * call, but musl refuses to dlopen a library that uses it. */
#ifdef __GLIBC__
#define SHM_INLINE_TLS __attribute__((__tls_model__("initial-exec")))
#else
#define SHM_INLINE_TLS
#endif
extern __thread struct shm_inline_cache *shm_inline_cache_1 SHM_INLINE_TLS
    __attribute__((__visibility__("default")));

/* The compiler's atomic builtins take a pointer with no qualifier. */
SHM_INLINE_FUNCTION uint8_t *shm_inline_byte_of(struct shm_inline_slot slot)
{
    return (uint8_t *)(uintptr_t)slot.slot; /* NOLINT(performance-no-int-to-ptr) */
}

SHM_INLINE_FUNCTION struct shm_inline_bin *shm_inline_bin_at(struct shm_inline_cache *cache,
                                                             uint16_t offset)
{
    struct shm_inline_bin *bin = (struct shm_inline_bin *)(void *)((char *)cache + offset);
    __asm__("" : "+r"(bin)); /* gcc would otherwise compute the address again for each use. */
    if (!bin)
        __builtin_unreachable();
    return bin;
}

SHM_INLINE_FUNCTION struct shm_inline_bin *shm_inline_bin_for(struct shm_inline_cache *cache,
                                                              size_t size)
{
    return shm_inline_bin_at(
        cache, cache->fine_bins[(size + SHM_INLINE_SIZE_STEP - 1) / SHM_INLINE_SIZE_STEP]);
}

SHM_INLINE_FUNCTION int shm_inline_is_empty(const struct shm_inline_bin *bin)
{
    return __builtin_expect(bin->top == bin->bottom, 0) && bin->alloc_cache == 0;
}

/* Takes the first slot of an alloc_cache that is not 0. */
SHM_INLINE_FUNCTION struct shm_inline_slot shm_inline_take_scanned(struct shm_inline_bin *bin)
{
    uint64_t index = (unsigned)__builtin_ctzll(bin->alloc_cache);
    struct shm_inline_slot taken = {bin->first.ref + index * bin->size, bin->first.slot + index};
    bin->alloc_cache &= bin->alloc_cache - 1;
    return taken;
}

/* Takes a slot from a bin that is not empty. The caller makes it live, or just forgets it, before
 * it does anything else with the cache. */
SHM_INLINE_FUNCTION struct shm_inline_slot shm_inline_take(struct shm_inline_bin *bin)
{
    return __builtin_expect(bin->top != bin->bottom, 1) ? *--bin->top
                                                        : shm_inline_take_scanned(bin);
}

SHM_INLINE_FUNCTION shm_ref shm_inline_make_live(struct shm_inline_slot taken)
{
    /* Commit point. If the process is killed before this store, the slot is still free. If it is
     * killed afterwards, the object stays allocated. */
    __atomic_store_n(shm_inline_byte_of(taken), SHM_INLINE_LIVE, __ATOMIC_RELEASE);
    return taken.ref;
}

SHM_INLINE_FUNCTION struct shm_inline_page *shm_inline_page_of(struct shm_inline_cache *cache,
                                                               shm_ref ref)
{
    /* This is owned[ref / page size % pages], written so that it takes one shift and one mask. */
    const uint64_t entry = sizeof(struct shm_inline_page);
    uint64_t offset = ref / (SHM_INLINE_PAGE_BYTES / entry) & (SHM_INLINE_PAGES - 1) * entry;
    return (struct shm_inline_page *)(void *)((char *)cache->owned + offset);
}

/* If `ref` is a live manual object on an indexed page, and the profiler has not sampled it, returns
 * its bin and sets `found`. Returns NULL otherwise. */
SHM_INLINE_FUNCTION struct shm_inline_bin *
shm_inline_find(struct shm_inline_cache *cache, shm_ref ref, struct shm_inline_slot *found)
{
    /* The rotated product is the slot's number if `ref` starts one, and is far too big if not. */
    const struct shm_inline_page *page = shm_inline_page_of(cache, ref);
    uint64_t product = (ref - page->start) * page->inverse;
    uint64_t index = product >> (page->shift & 63) | product << (-page->shift & 63);
    if (__builtin_expect(index >= page->nelems, 0))
        return NULL;
    struct shm_inline_bin *bin = shm_inline_bin_at(cache, page->bin);
    found->ref = ref;
    found->slot = page->slots + index;
    /* Only the object's owner may change this byte now, so a plain load will do. */
    return __builtin_expect(*shm_inline_byte_of(*found) == SHM_INLINE_LIVE, 1) ? bin : NULL;
}

SHM_INLINE_FUNCTION int shm_inline_make_free(struct shm_inline_slot freed)
{
    /* Commit point. Pairs with the acquire of whoever scans the span next. */
    __atomic_store_n(shm_inline_byte_of(freed), SHM_INLINE_FREE, __ATOMIC_RELEASE);
    return 0;
}

/* Frees a live object onto its bin's stack, which has room. */
SHM_INLINE_FUNCTION int shm_inline_push(struct shm_inline_bin *bin, struct shm_inline_slot freed)
{
    struct shm_inline_slot *top = bin->top;
    *top = freed;
    bin->top = top + 1;
    return shm_inline_make_free(freed);
}

/* As shm_alloc. */
SHM_INLINE_FUNCTION shm_ref shm_alloc_inline(shm_heap *heap, size_t size)
{
    struct shm_inline_cache *cache = shm_inline_cache_1;
    if (__builtin_expect(cache->handle == heap && size <= SHM_INLINE_MAX_SIZE, 1)) {
        struct shm_inline_bin *bin = shm_inline_bin_for(cache, size);
        int64_t next_sample = cache->next_sample - (int64_t)size;
        if (__builtin_expect(next_sample >= 0 && !shm_inline_is_empty(bin), 1)) {
            cache->next_sample = next_sample;
            shm_ref ref = shm_inline_make_live(shm_inline_take(bin));
            if (!ref) /* This spares the caller's own test. */
                __builtin_unreachable();
            return ref;
        }
    }
    return shm_alloc(heap, size);
}

/* As shm_free. */
SHM_INLINE_FUNCTION int shm_free_inline(shm_heap *heap, shm_ref ref)
{
    struct shm_inline_cache *cache = shm_inline_cache_1;
    if (__builtin_expect(cache->handle == heap, 1)) {
        struct shm_inline_slot freed = {0, NULL};
        struct shm_inline_bin *bin = shm_inline_find(cache, ref, &freed);
        if (__builtin_expect(bin && bin->top != bin->end, 1))
            return shm_inline_push(bin, freed);
        if (bin && shm_inline_page_of(cache, ref)->will_rescan)
            return shm_inline_make_free(freed);
    }
    return shm_free(heap, ref);
}

/* NOLINTEND(modernize-*) */

#ifdef __cplusplus
}
#endif

#endif
