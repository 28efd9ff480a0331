/* tenfold's commands. Both go on until their input ends. */
#include "tenfold.h"

shm_heap *heap;

/* Afterwards it keeps the load in place, for others to look at. */
static void run_load(void)
{
    heap = shm_attach(NULL, 0);
    must_hold(heap);
    load_make();
    measure_calls();
    measure_transactions();
    measure_jobs();
    announce_ready();
    input_ended(FOR_EVER);
    load_end();
}

static void run_watch(void)
{
    uint64_t began = now_ns(), used = time_used(BROKER);
    announce_ready();
    input_ended(FOR_EVER);
    answer("share", (double)(time_used(BROKER) - used) / ns_since(began));
}

static const struct command commands[] = {
    {"load", run_load,
     "broker=0 batch_us=1000 job=10 objects=0 holds=0 roots=0 finalizers=0 keys=0 mutexes=0 "
     "entries=0 clients=0"},
    {"watch", run_watch, "broker=0"},
};

int main(int argc, char **argv)
{
    command_parse(argc, argv, commands, COUNT_OF(commands))->run();
    answer_print();
    return 0;
}
