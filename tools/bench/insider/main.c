/* The insider's commands. */
#include "insider.h"

shm_heap *attach_heap(void)
{
    shm_heap *handle = shm_attach(NULL, 0);
    if (!handle)
        fail("%s", shm_last_error());
    return handle;
}

/* Forces a cycle and reads the broker's figures for it. */
static void run_mark(void)
{
    shm_heap *handle = attach_heap();
    if (shm_collect(handle) != 0)
        fail("%s", shm_last_error());
    const struct gc *gc = &handle->heap.header->gc;
    uint64_t marked = gc->marked_objects;
    if (marked < option("objects"))
        fail("only %zu objects were marked", (size_t)marked);
    answer("objects", (double)marked);
    answer("per_second", (double)marked * NS_PER_SECOND / (double)gc->mark_ns);
}

static const struct command commands[] = {
    {"takeover", run_takeover, "kills=700"},
    {"locks", run_locks, "pause_us=100"},
    {"mark", run_mark, "objects=1"},
};

int main(int argc, char **argv)
{
    command_parse(argc, argv, commands, COUNT_OF(commands))->run();
    answer_print();
    return 0;
}
