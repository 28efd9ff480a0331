/* The proof that a fork child needs if it joins by itself, some time after the fork. */
#ifndef SHM_CLIENT_PROCESS_LATE_JOIN_H
#define SHM_CLIENT_PROCESS_LATE_JOIN_H

#include "client/handle/handle.h"

/* True if every object that the child has inherited, by a hold or in a section, still exists. */
bool late_join_is_safe(const shm_heap *handle);

#endif
