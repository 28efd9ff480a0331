/* shm_stats. */
#include <errno.h>
#include <string.h>

#include <shm/shm.h>

#include "client/handle/handle.h"
#include "heap/mstats.h"
#include "os/error.h"

int shm_stats(shm_heap *heap, struct shm_stats *stats, size_t size)
{
    if (!handle_can_read(heap))
        return -1;
    if (!stats)
        return error_set(EINVAL, "there is nowhere to put the figures; pass a struct shm_stats");
    struct mstats all;
    mstats_gather(&heap->heap, &all);
    memset(stats, 0, size);
    memcpy(stats, &all.summary, min_u64(size, sizeof all.summary));
    return 0;
}
