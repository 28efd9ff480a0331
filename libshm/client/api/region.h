/* Regions: bump allocation in spans of their own. Each span is labelled with its client, so that
 * the reaper can free it when the client dies. */
#ifndef SHM_CLIENT_API_REGION_H
#define SHM_CLIENT_API_REGION_H

#include <shm/shm.h>

/* Frees every region of a handle that is being detached. */
void regions_discard(shm_heap *handle);

#endif
