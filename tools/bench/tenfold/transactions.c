/* The calls of sync.h: in short transactions, and in ones that are as long as the load's. */
#include "tenfold.h"

#include <errno.h>
#include <pthread.h>

enum { ARRAYS = 17, ARRAY_BYTES_PER_ENTRY = 512, LEAST_ARRAY_BYTES = 64 << 10, LEAST_LENGTH = 100 };

static shm_mutex *first, *second;
static shm_ref *nodes;
static uint64_t length;

static void lock(shm_mutex *mutex)
{
    must(shm_mutex_lock(heap, mutex, FOR_EVER));
}

static void save_word(shm_mutex *mutex, shm_ref place)
{
    must(shm_tx_save(heap, mutex, shm_ptr(heap, place), sizeof(uint64_t)));
}

static void measure_short(void)
{
    shm_cond *cond = shm_ptr(heap, must_get(shm_calloc(heap, 1, sizeof *cond)));
    shm_ref node = must_get(shm_alloc(heap, OBJECT_BYTES));
    for (measure("shm_mutex_lock, shm_mutex_unlock", CALLER); goes_on();) {
        lock(first);
        must(shm_mutex_unlock(heap, first));
    }
    for (measure("The same with shm_tx_save, shm_tx_free, shm_tx_alloc", CALLER); goes_on();) {
        lock(first);
        save_word(first, node);
        must(shm_tx_free(heap, first, node));
        node = must_get(shm_tx_alloc(heap, first, OBJECT_BYTES));
        must(shm_mutex_unlock(heap, first));
    }
    for (measure("Saving and freeing a new object, shm_tx_abort", CALLER); goes_on();) {
        lock(first);
        shm_ref fresh = must_get(shm_tx_alloc(heap, first, OBJECT_BYTES));
        save_word(first, fresh);
        must(shm_tx_free(heap, first, fresh));
        must(shm_tx_abort(heap, first));
    }
    lock(first);
    for (measure("shm_cond_signal, shm_cond_broadcast, shm_cond_wait", CALLER); goes_on();) {
        must(shm_cond_signal(heap, cond));
        must(shm_cond_broadcast(heap, cond));
        must_hold(shm_cond_wait(heap, cond, first, 0) == 0 || errno == ETIMEDOUT);
    }
    must(shm_mutex_unlock(heap, first));
}

/* It saves the nodes that it has made, as a tree does that cannot tell which are new. */
static void *build(void *mutex)
{
    lock(mutex);
    for (uint64_t i = 0; i < length; i++)
        nodes[i] = must_get(shm_tx_alloc(heap, mutex, OBJECT_BYTES));
    for (uint64_t i = 0; i < length; i++)
        save_word(mutex, nodes[i]);
    return NULL;
}

static void build_and_free(void)
{
    build(first);
    must(shm_mutex_unlock(heap, first));
    lock(first);
    for (uint64_t i = 0; i < length; i++)
        must(shm_tx_free(heap, first, nodes[i]));
    must(shm_mutex_unlock(heap, first));
}

/* The arrays grow with the transaction, and the words lie at their far ends. */
static void measure_arrays(void)
{
    size_t bytes = LEAST_ARRAY_BYTES + length * ARRAY_BYTES_PER_ENTRY;
    shm_ref arrays[ARRAYS];
    for (unsigned i = 0; i < ARRAYS; i++)
        arrays[i] = must_get(shm_calloc(heap, 1, bytes));
    for (measure("A long transaction that saves in 17 large arrays", CALLER); goes_on();) {
        lock(first);
        for (uint64_t i = 0; i < length; i++)
            save_word(first, arrays[i % ARRAYS] + bytes - sizeof(uint64_t));
        must(shm_mutex_unlock(heap, first));
    }
    for (unsigned i = 0; i < ARRAYS; i++)
        must(shm_free(heap, arrays[i]));
}

/* It runs in a thread of its own, which holds none of the load's mutexes. */
static void *measure_long(void *unused)
{
    for (measure("A long transaction, and one that frees its objects", CALLER); goes_on();)
        build_and_free();
    lock(second);
    must_get(shm_tx_alloc(heap, second, OBJECT_BYTES));
    for (measure("The same while a second mutex has allocated", CALLER); goes_on();)
        build_and_free();
    must(shm_tx_abort(heap, second));
    for (int round = 0; round < 3; round++) {
        child_join(child_start(build, first));
        uint64_t began = time_used(CALLER);
        must_hold(shm_mutex_lock(heap, first, FOR_EVER) == 1);
        note_time("Undoing a dead holder's long transaction", (double)(time_used(CALLER) - began));
        must(shm_mutex_unlock(heap, first));
    }
    measure_arrays();
    return unused;
}

void measure_transactions(void)
{
    first = mutexes_new(2);
    second = first + 1;
    length = option("entries") > LEAST_LENGTH ? option("entries") : LEAST_LENGTH;
    nodes = shared_memory(length * sizeof *nodes);
    measure_short();
    pthread_t thread;
    must_hold(pthread_create(&thread, NULL, measure_long, NULL) == 0);
    pthread_join(thread, NULL);
}
