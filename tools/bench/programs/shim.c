/* Serves a program's malloc from the heap that $SHM_HEAP names. It is loaded with LD_PRELOAD.
 *
 * glibc's allocator serves the calls that come before the attach, and those that libshm itself
 * makes. Its objects lie outside the heap, which is how a free tells them apart. They too are named
 * by their distance from the heap's base, so the fast paths need no test for them.
 *
 * This is no general replacement for malloc. A fork child would share its parent's objects, where
 * it expects copies. So a fork ends the program, unless $BENCH_SHARING_IS_SAFE says that no child
 * writes or frees an object of its parent's, nor the parent one that a child reads. */
#include <dlfcn.h>
#include <errno.h>
#include <malloc.h>
#include <pthread.h>
#include <shm/shm.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

static shm_ref guarded_alloc(shm_heap *handle, size_t size);
static int guarded_free(shm_heap *handle, shm_ref ref);

/* The header's fast paths fall back on these two. */
#define shm_alloc guarded_alloc
#define shm_free guarded_free
#include <shm/inline.h>
#undef shm_alloc
#undef shm_free

#define EXPORTED __attribute__((visibility("default")))
#define MOST_CAPACITY ((uint64_t)1 << 40)

enum { MALLOC_ALIGN = 16, HALF_ALIGNED_CLASS = 24 };

/* NOLINTBEGIN(*-reserved-identifier,cert-dcl*,*-int-to-ptr,readability-inconsistent-decl*) */

void *__libc_malloc(size_t size);
void *__libc_calloc(size_t count, size_t size);
void *__libc_realloc(void *object, size_t size);
void *__libc_memalign(size_t align, size_t size);
void __libc_free(void *object);

static shm_heap *heap;
static uintptr_t base;
static shm_ref end; /* of the heap's objects */
static __thread bool inside_libshm __attribute__((tls_model("initial-exec")));

__attribute__((noreturn, cold)) static void die(const char *reason)
{
    inside_libshm = true;
    fprintf(stderr, "the libshm shim: %s\n", reason);
    _exit(EXIT_FAILURE);
}

static inline shm_ref ref_of(const void *object)
{
    return (uintptr_t)object - base;
}

static inline void *address_of(shm_ref ref)
{
    return (void *)(base + ref);
}

/* False if glibc must serve this call. Otherwise the caller calls libshm, and then `leave`. */
static inline bool enter(void)
{
    if (inside_libshm || !heap)
        return false;
    inside_libshm = true;
    return true;
}

static inline void *leave(shm_ref result)
{
    inside_libshm = false;
    return result ? address_of(result) : NULL;
}

/* libshm aligns objects of 17 to 24 bytes only to 8. */
static inline size_t padded(size_t size)
{
    return size > MALLOC_ALIGN && size <= HALF_ALIGNED_CLASS ? HALF_ALIGNED_CLASS + 1 : size;
}

__attribute__((noinline)) static shm_ref guarded_alloc(shm_heap *handle, size_t size)
{
    return ref_of(enter() ? leave(shm_alloc(handle, size)) : __libc_malloc(size));
}

__attribute__((noinline)) static int guarded_free(shm_heap *handle, shm_ref ref)
{
    if (ref >= end) {
        __libc_free(address_of(ref));
        return 0;
    }
    bool was_inside = inside_libshm;
    inside_libshm = true;
    if (shm_free(handle, ref) != 0)
        die(shm_last_error());
    inside_libshm = was_inside;
    return 0;
}

EXPORTED void *malloc(size_t size)
{
    return address_of(shm_alloc_inline(heap, padded(size)));
}

EXPORTED void free(void *object)
{
    if (object)
        shm_free_inline(heap, ref_of(object));
}

EXPORTED void *calloc(size_t count, size_t size)
{
    size_t bytes;
    if (__builtin_mul_overflow(count, size, &bytes) || !enter())
        return __libc_calloc(count, size);
    return leave(shm_calloc(heap, 1, padded(bytes)));
}

EXPORTED void *realloc(void *object, size_t size)
{
    if (!object)
        return malloc(size);
    if (ref_of(object) >= end)
        return __libc_realloc(object, size);
    if (!enter())
        die("libshm resized an object of the program's");
    return leave(shm_realloc(heap, ref_of(object), padded(size)));
}

EXPORTED void *memalign(size_t align, size_t size)
{
    if (align > SHM_MAX_ALIGN || !enter())
        return __libc_memalign(align, size);
    return leave(shm_alloc_aligned(heap, padded(size), align));
}

EXPORTED void *aligned_alloc(size_t align, size_t size)
{
    return memalign(align, size);
}

EXPORTED int posix_memalign(void **result, size_t align, size_t size)
{
    void *object = memalign(align, size);
    if (!object)
        return errno;
    *result = object;
    return 0;
}

EXPORTED size_t malloc_usable_size(void *object)
{
    if (ref_of(object) < end)
        return shm_usable_size(heap, ref_of(object));
    size_t (*of_glibc)(void *) = dlsym(RTLD_NEXT, "malloc_usable_size");
    return of_glibc(object);
}

/* NOLINTEND(*-reserved-identifier,cert-dcl*,*-int-to-ptr,readability-inconsistent-decl*) */

static void refuse_fork(void)
{
    die("the program forks, and its child would share its objects");
}

/* The library says whether an address is in the heap, and a search turns that into a bound. */
static shm_ref find_end(shm_heap *handle)
{
    shm_ref last = shm_alloc(handle, 0);
    if (!last || shm_free(handle, last) != 0)
        die(shm_last_error());
    for (uint64_t step = MOST_CAPACITY; step > 0; step /= 2)
        if (shm_ref_of(handle, shm_ptr(handle, last + step)))
            last += step;
    return last + 1;
}

__attribute__((constructor)) static void attach(void)
{
    shm_heap *handle = shm_attach(NULL, 0);
    if (!handle)
        die(shm_last_error());
    if (!getenv("BENCH_SHARING_IS_SAFE"))
        pthread_atfork(refuse_fork, NULL, NULL);
    shm_ref bound = find_end(handle);
    base = (uintptr_t)shm_ptr(handle, bound) - bound;
    end = bound;
    heap = handle;
    errno = 0;
}
