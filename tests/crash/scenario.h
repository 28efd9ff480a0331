/* A scenario is one operation that a victim is killed or stopped in, with what leads up to it and
 * what may follow. Every scenario also gets the checks of survivor.c. Only `victim` must be given.
 */
#ifndef TESTS_CRASH_SCENARIO_H
#define TESTS_CRASH_SCENARIO_H

#include "tests/crash/tracer.h"
#include "tests/crash/world.h"

struct scenario {
    const char *name;
    void (*victim)(void);   /* in a fork child of the survivor; it ends with TRACE */
    void (*arrange)(void);  /* in the survivor, before that fork */
    void (*inspect)(void);  /* in the survivor, after the kill */
    void (*conclude)(void); /* in the survivor, after a new broker has reaped and collected */
    void (*on_death)(void); /* in the survivor, before anything else follows the kill */
    void (*race)(void);     /* in the survivor, while the victim is stopped and before it goes on */
    unsigned in_flight;     /* manual objects that may be left with no one knowing of them */
    bool opens_section;     /* the victim calls shm_enter, and so may hold up the collector */
    bool becomes_broker;    /* in the traced call, so the others leave that place to it */
    bool forks_raw;         /* the victim is made by a fork that runs no handlers */
    uint32_t steps;         /* if only the first so many instructions are to be tried */
    void (*until)(void);    /* or only those before this function is entered */
    uint64_t limit;         /* of the heap, if the usual will not do */
};

/* The root that victims work on. */
#define VICTIMS_ROOT "name"

/* Makes each instruction of the statement a kill point. */
#define TRACE(statement)                                                                           \
    do {                                                                                           \
        trace_begin();                                                                             \
        statement;                                                                                 \
        world.ledger->returned = true;                                                             \
        trace_end();                                                                               \
    } while (0)

/* The same, for a call that gives the victim an object. */
#define TRACE_MAKING(call) TRACE(world.ledger->made = require_ref(call))

/* Each list ends with an entry that has no name. */
extern const struct scenario manual_scenarios[], pressure_scenarios[], process_scenarios[],
    root_scenarios[], collected_scenarios[], hold_scenarios[], channel_scenarios[],
    broker_scenarios[], sync_scenarios[], map_scenarios[];

/* Becomes the broker, and takes a collection as far as its marking. */
void start_marking(void);

/* A victim that does so, and is traced while it marks. */
void trace_marking(void);

/* For `arrange`: runs an earlier victim, and kills it as it enters `function` that many times. */
void kill_on_entry(void (*victim)(void), uintptr_t function, uint32_t hits);

#endif
