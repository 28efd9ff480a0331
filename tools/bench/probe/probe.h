/* probe: the measurements that only libshm has. It uses the heap that $SHM_HEAP names. */
#ifndef BENCH_PROBE_H
#define BENCH_PROBE_H

#include "tools/bench/harness/child.h"
#include "tools/bench/harness/harness.h"
#include "tools/bench/harness/histogram.h"

#include <shm/shm.h>
#include <stdbool.h>

extern shm_heap *heap;

void attach_heap(void);
struct shm_stats heap_stats(void);

static inline shm_ref must_get(shm_ref result)
{
    if (!result)
        fail("%s", shm_last_error());
    return result;
}

static inline void must(int result)
{
    if (result != 0)
        fail("%s", shm_last_error());
}

static inline volatile uint64_t *words_of(shm_ref object)
{
    return shm_ptr(heap, object);
}

/* attach.c */
void run_attach(void);
void run_reattach(void);

/* growth.c */
void run_growth(void);

/* crowd.c */
void run_populate(void);
void run_scatter(void);
void run_fragment(void);

/* collector.c */
void run_graph(void);
void run_mutate(void);
void run_collect(void);
void run_tiny(void);

/* garbage.c */
void run_drop_loop(void);
void run_drop_once(void);

/* full.c */
void run_refuse(void);
void run_idle(void);

/* frames.c */
void run_frames(void);

/* stream.c */
void run_stream(void);

/* channels.c */
void run_chan_block(void);
void run_socket_block(void);
void run_chan_echo(void);
void run_pipe_echo(void);

#endif
