/* The broker's hold on a heap, from the checks before it serves to the writing out afterwards. */
#ifndef SHM_BROKER_CUSTODY_H
#define SHM_BROKER_CUSTODY_H

#include "broker/estate.h"
#include "broker/options.h"
#include "broker/steward.h"

struct custody {
    const struct options *options;
    enum occasion occasion;
    int clients; /* the clients file */
    struct heap heap;
    struct steward *steward; /* NULL unless the heap is being served */
};

int custody_open(struct custody *custody, const struct options *options,
                 const struct estate *estate);

/* Becomes the broker of the heap behind `fd`, which stays the caller's. EBUSY if it has one. */
int custody_begin(struct custody *custody, int fd);

/* Lets go of the heap, if there is one, and closes the clients file. */
void custody_end(struct custody *custody);

#endif
