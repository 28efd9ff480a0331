/* The heap that the broker serves, from the checks before it starts to the final sync. */
#ifndef SHM_BROKER_HEAPFILE_SERVED_HEAP_H
#define SHM_BROKER_HEAPFILE_SERVED_HEAP_H

#include "broker/common/handoff.h"
#include "broker/common/options.h"
#include "broker/heapfile/name_clients.h"
#include "broker/upkeep/upkeep.h"

struct served_heap {
    const struct options *options;
    enum start_reason reason;
    struct name_clients clients;
    struct heap heap;
    struct upkeep *upkeep; /* NULL unless the heap is being served */
};

int served_heap_open(struct served_heap *served, const struct options *options,
                     const struct handoff *handoff);

/* Becomes the broker of the heap behind `fd`, which stays the caller's. EBUSY if it has one. */
int served_heap_begin(struct served_heap *served, int fd);

/* Whether any process is attached to the heap, which must be being served. */
bool served_heap_has_clients(const struct served_heap *served);

/* Lets go of the heap, if there is one, and closes the clients files. If no writer remains, it
 * first writes a backing file out, and tells the keeper behind `control` to wait. Fails if that
 * does. */
int served_heap_end(struct served_heap *served, int control);

#endif
