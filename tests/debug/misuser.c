/* Runs under memcheck, and prints what it did with the number of errors that each thing caused. */
#include <shm/shm.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>
#include <valgrind/valgrind.h>

enum { LARGE = 1 << 20, ROUNDS = 3000, KEPT = 64 };

static shm_heap *heap;

/* Memcheck keeps its marks by address, so it knows no more of what is done through a second
 * attachment than of what another process does. */
static shm_heap *stranger;

static void report(const char *what)
{
    static unsigned before;
    unsigned now = VALGRIND_COUNT_ERRORS;
    printf("%s: %u\n", what, now - before);
    fflush(stdout);
    before = now;
}

static void touch(shm_ref ref, size_t offset)
{
    *(volatile char *)shm_ptr(heap, ref + offset) = 1;
}

static shm_ref filled(shm_ref ref, size_t size)
{
    if (!ref)
        exit(1);
    memset(shm_ptr(heap, ref), 1, size);
    return ref;
}

static __attribute__((noinline)) shm_ref free_too_early(shm_ref ref)
{
    if (!ref || shm_free(heap, ref) != 0)
        exit(1);
    return ref;
}

static void misuse(void)
{
    touch(filled(shm_alloc(heap, 100), 100), 100);
    report("one byte past 100");
    shm_ref exact = filled(shm_calloc(heap, 1, 64), 64);
    filled(shm_alloc(heap, 64), 64);
    touch(exact, 64);
    report("one byte past a whole size class");
    free_too_early(exact);
    filled(shm_alloc(heap, 64), 64);
    touch(exact, 8);
    report("small after free");
    shm_ref old = filled(shm_alloc(heap, 100), 100);
    filled(shm_realloc(heap, old, 101), 101);
    touch(old, 0);
    report("after realloc");
    touch(free_too_early(filled(shm_alloc(stranger, LARGE), LARGE)), LARGE / 2);
    report("large after free");
}

/* Either side makes, resizes and frees objects, and this one fills them all. */
static void share(void)
{
    shm_ref kept[KEPT] = {0};
    unsigned seed = 1;
    for (int round = 0; round < ROUNDS; round++) {
        shm_heap *sides[] = {heap, stranger};
        shm_ref *ref = &kept[rand_r(&seed) % KEPT];
        size_t size = (size_t)(rand_r(&seed) % (round % 16 ? 200 : 100000));
        if (rand_r(&seed) % 2) {
            shm_free(sides[rand_r(&seed) % 2], *ref);
            *ref = 0;
        }
        *ref = filled(shm_realloc(sides[rand_r(&seed) % 2], *ref, size), size);
        if (round % 100 == 0)
            shm_flush(sides[rand_r(&seed) % 2]);
        if (round % 10 == 0)
            shm_release(heap, filled(shm_new(heap, size, 0), size));
    }
    report("sharing");
    shm_ref ref = shm_alloc(heap, 100);
    filled(ref, shm_usable_size(heap, ref));
    report("usable size");
}

static void fork_and_reuse(void)
{
    shm_ref small = free_too_early(shm_alloc(heap, 64)),
            large = free_too_early(shm_alloc(heap, LARGE));
    if (fork() == 0) {
        touch(small, 0); /* as it may, if the parent makes objects there */
        touch(large, 0);
        report("fork child");
    }
    wait(NULL);
}

int main(void)
{
    heap = shm_attach(NULL, 0);
    setenv("SHM_DEBUG", "0", 1);
    stranger = shm_attach(NULL, 0);
    if (!heap || !stranger)
        return 1;
    share();
    misuse();
    fork_and_reuse();
    return 0;
}
