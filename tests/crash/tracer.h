/* Stopping a child at any chosen instruction, with ptrace.
 *
 * One run is single-stepped and its addresses are recorded. Later runs reach the same instruction
 * through breakpoints, at full speed, so they must take the same path. */
#ifndef TESTS_CRASH_TRACER_H
#define TESTS_CRASH_TRACER_H

#include <stdbool.h>
#include <stdint.h>
#include <sys/types.h>

enum { MAX_STEPS = 1 << 18 };

struct step_record {
    uintptr_t address, stack;
    uint32_t anchor; /* the latest step, up to this one, that is the first at its address */
    uint32_t hits;   /* of this address after the anchor, this one included */
    uint32_t turn;   /* how many earlier steps had this address and this stack pointer */
    /* The first step at which a stop is the same as one here, since the victim touches only its
     * private memory in between. For a kill, it may also read shared memory. */
    uint32_t same_stop, same_kill;
    bool changed; /* the step before this one changed the heap */
};

struct trace {
    uint32_t count;
    struct step_record steps[MAX_STEPS];
};

/* A thread of a child calls these around the code that is traced. */
void trace_begin(void);
__attribute__((noreturn)) void trace_end(void);

/* As trace_begin, last in the handler of a fault, which passes its third argument. */
void trace_begin_after_fault(void *context);

/* Waits for a child's trace_begin, and gives the thread that called it. */
pid_t tracer_await(void);

/* Steps the thread to its trace_end or to the address `until`, or for `most` instructions if that
 * is not 0. It asks `has_changed` after each that could change shared memory. */
void tracer_record(pid_t thread, struct trace *trace, uintptr_t until, uint32_t most,
                   bool (*has_changed)(void));

/* Runs the thread from its trace_begin until it is about to execute that step. */
void tracer_run_to_step(pid_t thread, const struct trace *trace, uint32_t step);

/* Runs the thread until it has come to `address` that many times. */
void tracer_run_to(pid_t thread, uintptr_t address, uint32_t hits);

/* Runs the thread to its trace_end, by whatever path. */
void tracer_finish(pid_t thread);

/* Kills the stopped thread's process with SIGKILL, and waits until it is gone. */
void tracer_kill(pid_t process, pid_t thread);

#endif
