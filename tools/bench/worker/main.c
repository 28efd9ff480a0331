/* worker-ALLOCATOR: runs one workload on one allocator. The table defines the workloads. */
#include "allocator.h"
#include "crew.h"
#include "workloads.h"

#define SMALL "slots=4096 least=8 most=1024 workers=1 " CREW_OPTIONS

static const struct command commands[] = {
    {"burst", run_batch, "count=16 size=64 workers=1 " CREW_OPTIONS},
    {"batch", run_batch, "count=100000 size=64 workers=1 " CREW_OPTIONS},
    {"small", run_replace, SMALL},
    {"medium", run_replace, "slots=1024 least=1024 most=32768 workers=1 " CREW_OPTIONS},
    {"large", run_replace, "slots=64 least=32768 most=2097152 workers=1 " CREW_OPTIONS},
    {"handoff", run_handoff, "least=16 most=256 " CREW_OPTIONS},
    {"larson", run_larson, "slots=5000 least=8 most=1000 workers=2 " CREW_OPTIONS},
    {"realloc", run_realloc, "most=1048576 workers=1 " CREW_OPTIONS},
    {"latency", run_latency, SMALL},
    {"fill", run_fill, "kib=1048576 least=64 most=64"},
};

int main(int argc, char **argv)
{
    const struct command *command = command_parse(argc, argv, commands, COUNT_OF(commands));
    allocator_open();
    command->run();
    allocator_close();
    answer_print();
    return 0;
}
