/* Stopping and killing processes at the places that hook.h marks.
 *
 * The clock here counts the load's operations, so a slow machine gets as many interruptions for its
 * work as a fast one. Each place falls due about once in a period of that clock, however often it
 * is reached. So a line of recovery is interrupted about as often as a line of a fast path. */
#ifndef TESTS_VICTIMS_INTERRUPT_H
#define TESTS_VICTIMS_INTERRUPT_H

#include "tests/support/random.h"

#include <stdatomic.h>
#include <stdbool.h>

enum role { CLIENT, BROKER, ROLES };
enum { TALLIES = 16384 };

/* A place, as all the processes of one role see it. */
struct place_tally {
    _Atomic uint64_t key;
    _Atomic uint64_t due;
    _Atomic uint32_t round; /* the latest in which it was reached */
    atomic_bool was_interrupted;
};

/* What the processes of a run share. It lies in a file, since the keeper executes each broker. */
struct board {
    int bug;                /* the planted one that is switched on, or 0 */
    atomic_bool is_stormy;  /* no one is interrupted otherwise */
    _Atomic uint32_t round; /* from 1 */
    _Atomic uint32_t stops_per_kill[ROLES];
    _Atomic uint32_t places[ROLES]; /* that this round has reached */
    _Atomic uint64_t operations;
    _Alignas(64) _Atomic uint64_t stops[ROLES];
    _Atomic uint64_t kills[ROLES];
    _Atomic uint64_t streams; /* of random numbers, that brokers have taken */
    atomic_int broker_crash;  /* the signal, or 0 */
    struct place_tally tallies[TALLIES];
};

extern struct board *board;

/* A process is left alone while this is ROLES. */
extern enum role own_role;

/* The source of all the calling thread's choices. */
extern _Thread_local struct random choices;

static inline uint64_t below(uint64_t bound)
{
    return random_next(&choices) % bound;
}

static inline bool one_in(uint64_t odds)
{
    return below(odds) == 0;
}

/* Maps the board of this test's runtime directory, and makes it if there is none. */
void board_open(void);

/* How many places have been interrupted. One that both roles reach counts twice. */
unsigned places_interrupted(void);

#endif
