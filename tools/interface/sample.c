/* Fills a heap so that every view of shmstat has something to show. It prints the reference of a
 * held object, and stays attached until its input ends. */
#include <err.h>
#include <inttypes.h>
#include <shm/map.h>
#include <shm/sync.h>
#include <stdio.h>

enum { SMALL_BYTES = 64, SURELY_SAMPLED_BYTES = 64 << 20, AN_HOUR_MS = 3600 * 1000 };

int main(void)
{
    shm_heap *heap = shm_attach(NULL, 0);
    if (!heap)
        errx(1, "%s", shm_last_error());
    shm_ref large = shm_alloc(heap, SURELY_SAMPLED_BYTES);
    shm_ref held = shm_new(heap, SMALL_BYTES, 1);
    if (!large || !held || shm_root_set(heap, "large", large) != 0 ||
        shm_root_set_expiring(heap, "held", held, AN_HOUR_MS) != 0 ||
        shm_root_set_owned(heap, "owned", held, shm_handle_id(heap)) != 0)
        errx(1, "%s", shm_last_error());

    if (!shm_map_open(heap, "map", 0))
        errx(1, "%s", shm_last_error());

    shm_mutex *mutex = shm_ptr(heap, shm_calloc(heap, 1, sizeof *mutex));
    if (shm_mutex_lock(heap, mutex, 0) != 0)
        errx(1, "%s", shm_last_error());

    printf("%" PRIu64 "\n", held);
    fflush(stdout);
    getchar();
    return shm_detach(heap);
}
