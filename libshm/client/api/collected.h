/* Making collected objects. */
#ifndef SHM_CLIENT_API_COLLECTED_H
#define SHM_CLIENT_API_COLLECTED_H

#include "client/cache/take.h"

struct new_request {
    size_t size, nrefs;
    const void *caller;
    bool unzeroed; /* only for an object with no references */
    enum other_classes others;
    enum object_kind kind;
    /* For any kind but the plain one. It fills in the zeroed object, before anyone else can find
     * it. */
    void (*prepare)(void *object, const void *context);
    const void *context;
};

/* As shm_new, whose checks the caller has made. */
shm_ref collected_new(struct mcache *cache, const struct new_request *request);

/* Takes a hold on a live collected object that is in one of the thread's hazards. */
int collected_hold(struct mcache *cache, shm_ref ref);

#endif
