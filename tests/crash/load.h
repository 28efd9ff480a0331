/* A mixed load for workers that may be killed at any moment: manual, collected and region objects,
 * roots, channels, finalizers, threads and reattachment. Every object carries a checksum. */
#ifndef TESTS_CRASH_LOAD_H
#define TESTS_CRASH_LOAD_H

#include "tests/support/support.h"

#include <stdatomic.h>

enum { LOAD_WORKERS = 4, LOAD_CELLS = 1024, LOAD_MESSAGES = 1 << 20 };

/* The fate of a message. */
enum { MESSAGE_SENT = 1, MESSAGE_RECEIVED = 2 };

/* What a worker's death may cost. It raises a figure before the risk and lowers it afterwards. */
struct exposure {
    _Alignas(64) _Atomic unsigned manual_objects;
    _Atomic unsigned messages;
    _Atomic uint64_t operations;
};

/* Lies outside the heap, and is shared by all workers. */
struct load {
    shm_ref table, chan, finalized;
    struct exposure exposures[LOAD_WORKERS];
    _Atomic shm_ref cells[LOAD_CELLS]; /* each owns a manual object */
    _Atomic uint64_t next_message;
    _Atomic uint8_t messages[LOAD_MESSAGES];
};

struct worker {
    shm_heap *heap;
    struct load *load;
    struct exposure *exposure;
    struct random random;
};

/* Makes the table and the channels, which roots keep alive. */
struct load *load_create(shm_heap *heap);

/* Does one operation, drawn at random. */
void load_operate(struct worker *worker);

/* Checks the checksum of a live object, and gives the number that it was sealed with. */
uint64_t load_check(shm_heap *heap, shm_ref ref);

/* Receives, checks and notes one message. False if there is none. */
bool load_receive(shm_heap *heap, struct load *load, shm_ref chan);

#endif
