/* A load on linked lists of manual objects, each under a mutex, and its check against a model.
 *
 * Each transaction is drawn from a seed, and has the next number of its list. Its worker notes the
 * seed and what it saw under that number, outside the heap. The audit then plays the committed ones
 * in order on plain arrays, which must see the same and end the same. */
#ifndef TESTS_SYNC_HISTORY_H
#define TESTS_SYNC_HISTORY_H

#include "tests/support/objects.h"

struct history;

/* Threads and fork children share it. */
struct history *history_new(shm_heap *heap);

/* Makes a transaction on one list, or one each on two lists at once. Some are aborted. */
void history_step(struct history *history, struct random *random);

/* Checks all that has happened since the last audit, and that the heap has no other object. No one
 * else may be at work. Returns the number of transactions that were committed. */
uint64_t history_audit(struct history *history);

/* How often a lock call has found its last holder dead. */
uint64_t history_takeovers(const struct history *history);

/* Frees the lists. */
void history_end(struct history *history);

#endif
