/* Taking back the mutex logs of threads that are gone.
 *
 * The reaper never puts saved bytes back, since the program may be freeing them at that moment. It
 * leaves a log alone for as long as a live object holds a mutex that names it. The thread that next
 * locks that mutex vouches for what it guards, and does the undo. */
#ifndef SHM_HEAP_MUTEX_MUTEX_REAP_H
#define SHM_HEAP_MUTEX_MUTEX_REAP_H

#include "heap/base/heap.h"

/* False if it was held up and must be run again. */
bool mutex_logs_reap(struct heap *heap);

#endif
