/* Threads that share their process's handle, and whose holds outlive them. */
#include "tests/victims/load.h"

enum { THREADS = 2, MOST_OPERATIONS = 40 };

static void work(void *result)
{
    *(shm_ref *)result = parcel_new((uintptr_t)result);
    meanwhile(MOST_OPERATIONS);
}

static void operate(void)
{
    pthread_t threads[THREADS];
    shm_ref parcels[THREADS];
    for (size_t i = 0; i < THREADS; i++)
        threads[i] = thread_start(work, &parcels[i]);
    meanwhile(MOST_OPERATIONS);
    for (size_t i = 0; i < THREADS; i++) {
        thread_join(threads[i]);
        if (!parcels[i])
            continue;
        require_eq(parcel_check(parcels[i]), (uintptr_t)&parcels[i]);
        require_ok(shm_release(heap, parcels[i]));
    }
}

FEATURE("threads", USUAL / 50, NULL, operate, NULL)
