/* Making collected objects. */
#ifndef SHM_CLIENT_API_COLLECTED_H
#define SHM_CLIENT_API_COLLECTED_H

#include "client/handle/mcache.h"

struct new_request {
    size_t size, nrefs;
    uint64_t channel_capacity; /* makes it a channel */
    const void *caller;
    bool unzeroed; /* only for an object with no references */
};

/* As shm_new, whose checks the caller has made. */
shm_ref collected_new(struct mcache *cache, const struct new_request *request);

/* Takes a hold on a live collected object that is in one of the thread's hazards. */
int collected_hold(struct mcache *cache, shm_ref ref);

#endif
