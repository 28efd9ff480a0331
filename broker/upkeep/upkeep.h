/* The upkeep thread, which looks after the heap. It reaps dead clients, sweeps, scavenges, expires
 * roots and drives the collector. Nothing in its private memory needs to survive a kill, and it
 * waits for no lock without a deadline. */
#ifndef SHM_BROKER_UPKEEP_UPKEEP_H
#define SHM_BROKER_UPKEEP_UPKEEP_H

#include "heap/base/heap.h"

struct upkeep;

/* Makes this process the heap's broker and starts the thread, with all signals blocked. `report`
 * gets a line for the log when damage is found. NULL with the error set; EBUSY if another broker
 * of this heap lives. */
struct upkeep *upkeep_start(struct heap *heap, void (*report)(const char *line));

void upkeep_stop(struct upkeep *upkeep);

#endif
