/* Objects' finalizers, which are specials. */
#ifndef SHM_HEAP_TABLE_FINALIZER_H
#define SHM_HEAP_TABLE_FINALIZER_H

#include "heap/table/special.h"

struct finalizer {
    shm_ref object;
    shm_ref armed; /* the channel to send it on once it is unreachable, or 0 */
    shm_ref due;   /* the channel of a finalizer whose object was found unreachable, or 0 */
    /* It has been sent on `due`, perhaps twice. The first receiver clears `due`, and a receiver
     * that finds it clear drops the message as a duplicate. */
    bool sent;
    uint64_t version;
};

/* Both channels are 0 if the object has no finalizer. */
struct finalizer finalizer_get(const struct heap *heap, shm_ref object);

/* Stores a changed copy, unless the finalizer has changed since that copy was read. */
enum table_result finalizer_update(struct heap *heap, uint32_t thread,
                                   const struct finalizer *changed);

/* Visits a copy of each finalizer that exists throughout, some perhaps more than once. False if any
 * call returns false. */
bool finalizers_each(const struct heap *heap,
                     bool (*visit)(struct finalizer finalizer, void *context), void *context);

#endif
