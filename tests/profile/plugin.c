/* A plugin for hoarder.c. It also compiles as C++. */
#include <shm/shm.h>

int plugin_cache(shm_heap *heap);

__attribute__((noinline)) int plugin_cache(shm_heap *heap)
{
    return shm_alloc(heap, (size_t)1 << 20) != 0;
}

#ifdef __cplusplus
extern "C" int plugin_start(shm_heap *heap);
#else
int plugin_start(shm_heap *heap);
#endif

int plugin_start(shm_heap *heap)
{
    return plugin_cache(heap) == 1;
}
