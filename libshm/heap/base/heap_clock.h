/* The heap's clock, by which roots expire. It counts elapsed nanoseconds, and reads the same in
 * every process whatever its time namespace, and whatever is done to the wall clock.
 *
 * It is clock_ticks plus an offset in the header. The first broker of each boot sets the offset.
 * In a new heap the clock then equals the wall clock. A backing file's clock goes on from where it
 * stopped, plus the time that the wall clock says has passed since, if that is positive.
 * Until the offset is set, a reader estimates the clock in the same way. */
#ifndef SHM_HEAP_BASE_HEAP_CLOCK_H
#define SHM_HEAP_BASE_HEAP_CLOCK_H

#include "heap/base/heap.h"

uint64_t heap_clock_now(const struct heap *heap);

/* A time that is at least `milliseconds` from now. With 0 it has passed already. */
uint64_t heap_clock_after(const struct heap *heap, uint64_t milliseconds);

/* True if `deadline` has come. A deadline of 0 never does. */
bool heap_clock_passed(const struct heap *heap, uint64_t deadline);

/* How much is left of the time that heap_clock_after was asked for. */
uint64_t heap_clock_left(const struct heap *heap, uint64_t deadline);

/* How long ago the broker last showed that it was running. Never proof of its death. */
uint64_t broker_silence(const struct heap *heap);

/* For a process that opens a backing file with no broker's help. Without this call it would trust
 * an offset that was set in another boot. */
void heap_clock_note_boot(struct heap *heap);

/* For the broker, before it serves: sets the offset, unless that was done in this boot. */
void heap_clock_start(struct heap *heap);

/* For the broker, at each turn: shows that it runs, and records where the clock stands. */
void heap_clock_record(struct heap *heap);

#endif
