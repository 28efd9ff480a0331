/* Regions: bump allocation in manual spans, which are labelled with their client for the reaper. */
#ifndef SHM_CLIENT_API_REGION_H
#define SHM_CLIENT_API_REGION_H

#include "client/cache/mcache.h"

/* Frees every region of a handle that is being detached. */
void regions_discard(shm_heap *handle);

#endif
