/* Fills fresh memory: allocates objects, writes every byte and frees nothing. */
#include "allocator.h"
#include "workloads.h"

#include <string.h>

/* Sizes are drawn first, and repeat. */
enum { SIZES = 1 << 12 };

void run_fill(void)
{
    uint64_t total = option("kib") * KIB;
    uint64_t random = 1;
    uint32_t sizes[SIZES];
    for (size_t i = 0; i < SIZES; i++)
        sizes[i] = random_log_uniform(&random, (uint32_t)option("least"), (uint32_t)option("most"));

    uint64_t start = now_ns();
    for (uint64_t filled = 0, i = 0; filled < total; i++) {
        size_t size = sizes[i % SIZES];
        memset(object_address(checked(object_alloc(size))), 1, size);
        filled += size;
    }
    answer("ns", ns_since(start));
    answer("resident_bytes", (double)allocator_resident_bytes());
}
