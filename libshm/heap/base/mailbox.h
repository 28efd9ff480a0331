/* Asking the broker for work, through shared memory, so that a request outlives the broker. */
#ifndef SHM_HEAP_BASE_MAILBOX_H
#define SHM_HEAP_BASE_MAILBOX_H

#include "heap/base/heap.h"

/* Wakes the broker. The broker also checks the mailbox several times a second, so a lost wake-up
 * only delays a request. */
void mailbox_ring(struct heap *heap);

/* Wakes the clients that wait for a request. */
void mailbox_answer(struct heap *heap);

/* Asks for a collection that begins after this call, and returns its number. */
uint64_t mailbox_request_cycle(struct heap *heap);

/* Asks for a trim that begins after this call, and returns its number. */
uint64_t mailbox_request_trim(struct heap *heap);

#endif
