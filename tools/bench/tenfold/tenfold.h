/* tenfold: puts a load on the heap that $SHM_HEAP names, and measures every call and every job of
 * the broker beside it. Each figure is processor time, in nanoseconds. */
#ifndef BENCH_TENFOLD_H
#define BENCH_TENFOLD_H

#include "tools/bench/harness/child.h"
#include "tools/bench/harness/harness.h"

#include <shm/map.h>
#include <shm/sync.h>

enum { OBJECT_BYTES = 64, CHANNEL_CAPACITY = 16, HOUR_MS = 3600000, FOR_EVER = -1 };

extern shm_heap *heap;

static inline shm_ref must_get(shm_ref result)
{
    if (!result)
        fail("%s", shm_last_error());
    return result;
}

static inline void must(int64_t result)
{
    if (result < 0)
        fail("%s", shm_last_error());
}

static inline void must_hold(bool condition)
{
    if (!condition)
        fail("a call gave the wrong result; the latest error is: %s", shm_last_error());
}

/* ---- timing.c ---- */

/* Whose processor time counts. */
enum { CALLER = 1, BROKER = 2, CHILDREN = 4 };
uint64_t time_used(unsigned payers);

/* Measures one turn of a loop, and adds it to the answer:
 *
 *     for (measure("shm_flush", CALLER); goes_on();)
 *         shm_flush(heap);
 *
 * Batches of turns double until one is long enough to time. The quickest of several then counts. */
void measure(const char *label, unsigned payers);
bool goes_on(void);

/* For work that needs preparing: keeps the least time that it is given for a label. */
void note_time(const char *label, double ns);

/* ---- load.c ---- */

/* What the load has made, for the calls to work on. Each is there, if empty, under any load. */
extern shm_ref load_map;
extern shm_mutex *load_mutex; /* locked */

void load_make(void);
void load_end(void);

/* A name that lasts until the next call. */
const char *name_of(const char *prefix, uint64_t number);

shm_mutex *mutexes_new(uint64_t count);

/* ---- calls.c, transactions.c and jobs.c ---- */

void measure_calls(void);
void measure_transactions(void);
void measure_jobs(void);

#endif
