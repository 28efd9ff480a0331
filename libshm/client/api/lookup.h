/* Saying what a reference is, when it is not what a call needs. */
#ifndef SHM_CLIENT_API_LOOKUP_H
#define SHM_CLIENT_API_LOOKUP_H

#include <shm/shm.h>

#include "heap/base/heap.h"

/* Sets EINVAL, with a message that says what `ref` really is and ends with `need`, which says what
 * the call requires. Returns -1. */
__attribute__((cold)) int lookup_refuse(const struct heap *heap, shm_ref ref, const char *need);

#endif
