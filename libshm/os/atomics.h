/* Short names for the memory orders in use.
 *
 * A killed process loses no store that it executed, but the compiler may reorder stores. So every
 * store whose order matters to recovery is a release store. */
#ifndef SHM_OS_ATOMICS_H
#define SHM_OS_ATOMICS_H

#include <stdatomic.h>
#include <stdint.h>

#define load_relaxed(place) atomic_load_explicit(place, memory_order_relaxed)
#define load_acquire(place) atomic_load_explicit(place, memory_order_acquire)
#define store_relaxed(place, value) atomic_store_explicit(place, value, memory_order_relaxed)
#define store_release(place, value) atomic_store_explicit(place, value, memory_order_release)

/* For plain fields that are fixed while their record lives, but that a reader with no lock may
 * catch being reused. Such a reader checks afterwards that the record was not. */
#define racy_load(place) __atomic_load_n(place, __ATOMIC_ACQUIRE)
#define racy_store(place, value) __atomic_store_n(place, value, __ATOMIC_RELEASE)

#define ALWAYS_INLINE inline __attribute__((__always_inline__))
#define likely(condition) __builtin_expect(!!(condition), 1)
#define unlikely(condition) __builtin_expect(!!(condition), 0)

#if defined(__SANITIZE_THREAD__)
#define SHM_UNDER_TSAN 1
#elif defined(__has_feature)
#if __has_feature(thread_sanitizer)
#define SHM_UNDER_TSAN 1
#endif
#endif

/* A relaxed load that the compiler may fold into a comparison, which it will not do with an atomic
 * one. Only for a value that is used once. */
#ifdef SHM_UNDER_TSAN
#define load_once(type, place) load_relaxed(place)
#else
#define load_once(type, place) (*(const type *)(const void *)(place))
#endif

/* Raises a word to `value`, unless it is higher already. */
static inline void atomic_raise(_Atomic uint32_t *word, uint32_t value)
{
    uint32_t seen = atomic_load(word);
    while (seen < value && !atomic_compare_exchange_weak(word, &seen, value)) {
    }
}

/* Orders earlier stores before later loads. */
static inline void full_fence(void)
{
#ifdef SHM_UNDER_TSAN /* which does not support fences */
    _Atomic int dummy = 0;
    atomic_fetch_add(&dummy, 1);
#else
    atomic_thread_fence(memory_order_seq_cst);
#endif
}

/* Makes the sequentially consistent write before it a full fence, which on x86-64 it is anyway. */
static inline void fence_after_exchange(void)
{
#if !defined(__x86_64__)
    full_fence();
#endif
}

/* A store that every later load follows. A sequentially consistent one is ordered only before loads
 * of that kind, and an acquire load may pass it. */
#define store_fenced(place, value) (atomic_store(place, value), fence_after_exchange())

/* Comes before plain stores to memory that has been freed, and that a map's reader may still be
 * copying. If the reader sees one of them, it then sees that its entry has gone. Pairs with the
 * fence in item_is_current. It takes no instruction on x86-64. */
static inline void fence_before_reuse(void)
{
#ifndef SHM_UNDER_TSAN
    atomic_thread_fence(memory_order_release);
#endif
}

/* Prefetches a cache line that is about to be read and then written, so that it moves between cores
 * once instead of twice. On baseline x86-64 the builtin would fetch it for reading only. */
static inline void prefetch_for_write(const void *place)
{
#if defined(__x86_64__)
    __asm__ volatile("prefetchw (%0)" : : "r"(place));
#else
    __builtin_prefetch(place, 1);
#endif
}

static inline void cpu_relax(void)
{
#if defined(__x86_64__)
    __builtin_ia32_pause();
#elif defined(__aarch64__)
    __asm__ volatile("yield");
#endif
}

#endif
