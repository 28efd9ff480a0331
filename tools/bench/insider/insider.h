/* insider: the measurements that need the library's internals, with which it is linked. */
#ifndef BENCH_INSIDER_H
#define BENCH_INSIDER_H

#include "client/handle/handle.h"
#include "tools/bench/harness/harness.h"

/* Attaches the heap that $SHM_HEAP names. */
shm_heap *attach_heap(void);

void run_takeover(void);
void run_locks(void);

#endif
