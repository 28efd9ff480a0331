/* Decides which heap a new shmd serves. It never makes a new one while clients of the name's last
 * heap still run, unless told to. */
#ifndef SHM_BROKER_HEAPFILE_RECOVERY_H
#define SHM_BROKER_HEAPFILE_RECOVERY_H

#include "broker/common/options.h"
#include "broker/heapfile/name_clients.h"

/* A writable descriptor of the backing file, of the survivors' heap, or of a new heap. EAGAIN if
 * there are survivors and their heap is out of reach. */
int recovery_find_heap(const struct options *options, struct name_clients *clients);

/* True if `fd` is the heap that the clients file describes. The memfd's name would not prove that,
 * because a heap that --new-heap replaced has the same name and may still be in use. */
bool recovery_is_recorded(struct name_clients *clients, int fd);

/* Makes the clients file describe `fd`. */
int recovery_record(struct name_clients *clients, int fd);

#endif
