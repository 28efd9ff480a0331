/* The probe's commands, and what they share. */
#include "probe.h"

shm_heap *heap;

void attach_heap(void)
{
    heap = shm_attach(NULL, 0);
    if (!heap)
        fail("%s", shm_last_error());
}

struct shm_stats heap_stats(void)
{
    struct shm_stats stats;
    must(shm_stats(heap, &stats, sizeof stats));
    return stats;
}

static const struct command commands[] = {
    {"attach", run_attach, ""},
    {"reattach", run_reattach, "broker=0"},
    {"growth", run_growth, "mib=8192 readers=2"},
    {"populate", run_populate, "objects=1000000 capacity=100000000"},
    {"scatter", run_scatter, "steps=1000000"},
    {"fragment", run_fragment, ""},
    {"graph", run_graph, "objects=1000000 fanout=1"},
    {"mutate", run_mutate, "objects=1000000 collect=0 steps=3000000"},
    {"collect", run_collect, "objects=10000 pause_ms=20"},
    {"tiny", run_tiny, "objects=1000000 size=4"},
    {"drop-loop", run_drop_loop, "live_mib=800 live_size=64 manual=0 mib=50 objects=40"},
    {"drop-once", run_drop_once, "live_mib=800 live_size=64 manual=0 mib=600"},
    {"refuse", run_refuse, "size=4096 ms=200"},
    {"idle", run_idle, "workers=1000 at_once=0 size=1024 ms=200"},
    {"frames", run_frames, "size=8388608 ms=5000"},
    {"stream", run_stream, "size=64 capacity=1024 manual=0 zeroed=1 warm_ms=100 ms=1000"},
    {"chan-block", run_chan_block, "size=1048576 ms=1000"},
    {"socket-block", run_socket_block, "size=1048576 ms=1000"},
    {"chan-echo", run_chan_echo, "size=64 poll=0 ms=1000"},
    {"pipe-echo", run_pipe_echo, "size=64 ms=1000"},
};

int main(int argc, char **argv)
{
    command_parse(argc, argv, commands, COUNT_OF(commands))->run();
    if (heap)
        must(shm_detach(heap));
    answer_print();
    return 0;
}
