/* libshm as the allocator under test. It attaches the heap that $SHM_HEAP names. */
#define BENCH_LIBSHM
#include "allocator.h"

const bool allocator_is_shared = true;
shm_heap *bench_heap;

void allocator_open(void)
{
    bench_heap = shm_attach(NULL, 0);
    if (!bench_heap)
        fail("%s", shm_last_error());
}

static struct shm_stats read_stats(void)
{
    struct shm_stats stats;
    if (shm_stats(bench_heap, &stats, sizeof stats) != 0)
        fail("%s", shm_last_error());
    return stats;
}

/* The workloads ignore what shm_free returns, as free returns nothing. The heap has counted. */
void allocator_close(void)
{
    if (read_stats().bad_frees != 0)
        fail("the heap refused a free");
    shm_detach(bench_heap);
}

uint64_t allocator_shared_bytes(void)
{
    return read_stats().resident_bytes;
}

const char *allocator_error(void)
{
    return shm_last_error();
}
