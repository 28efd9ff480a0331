/* Decides which heap a new shmd serves. It never makes a new one while clients of the name's last
 * heap still run, unless told to. `clients` is the clients file. */
#ifndef SHM_BROKER_HEAPFILE_RECOVERY_H
#define SHM_BROKER_HEAPFILE_RECOVERY_H

#include "broker/common/options.h"

/* A writable descriptor of the backing file, of the survivors' heap, or of a new heap. EAGAIN if
 * there are survivors and their heap is out of reach. */
int recovery_find_heap(const struct options *options, int clients);

/* True if `fd` is the heap that the clients file describes. The memfd's name would not prove that,
 * because a heap that --new-heap replaced has the same name and may still be in use. */
bool recovery_is_recorded(int clients, int fd);

/* Makes the clients file describe `fd`. */
int recovery_record(int clients, int fd);

#endif
