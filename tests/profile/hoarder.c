/* Leaves 3 MiB behind: two from its own code, and one from the plugin that it is given, if any. */
#include <dlfcn.h>
#include <shm/shm.h>

static inline __attribute__((always_inline)) int take_buffer(shm_heap *heap)
{
    return shm_alloc(heap, (size_t)2 << 20) != 0; /* the call in take_buffer */
}

static __attribute__((noinline)) int load_table(shm_heap *heap)
{
    return take_buffer(heap);
}

int main(int argc, char **argv)
{
    shm_heap *heap = shm_attach(NULL, 0);
    if (!heap || !load_table(heap))
        return 1;
    if (argc < 2)
        return 0;
    void *plugin = dlopen(argv[1], RTLD_NOW);
    int (*start)(shm_heap * heap) = NULL;
    *(void **)&start = plugin ? dlsym(plugin, "plugin_start") : NULL;
    return !start || !start(heap);
}
