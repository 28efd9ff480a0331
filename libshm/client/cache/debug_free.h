/* Freeing in debug mode. */
#ifndef SHM_CLIENT_CACHE_DEBUG_FREE_H
#define SHM_CLIENT_CACHE_DEBUG_FREE_H

#include "client/cache/mcache.h"
#include "heap/span/object.h"

/* Frees a manual object of any size. Returns false in the same cases as large_free. */
bool debug_free(struct mcache *cache, const struct object *object, shm_ref ref);

#endif
