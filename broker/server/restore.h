/* Puts back the runtime directory, the socket and the files beside it after something, such as a
 * cleaner of /tmp, has removed them. */
#ifndef SHM_BROKER_SERVER_RESTORE_H
#define SHM_BROKER_SERVER_RESTORE_H

#include "broker/heapfile/served_heap.h"

struct restorer {
    struct served_heap *served;
    struct handoff *handoff;
    ino_t socket; /* the socket's file when it was last seen to be ours, or 0 */
    bool warned;  /* a failure has been logged, and nothing has been restored since */
};

/* Restores whatever is missing, and tells the keeper. Returns true if the handoff has a new
 * listening socket. A failure is logged, and the next call tries again. */
bool restore_runtime_files(struct restorer *restorer);

#endif
