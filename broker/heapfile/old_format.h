/* When shmd migrates a heap of an older format. Both calls do nothing for any other heap. */
#ifndef SHM_BROKER_HEAPFILE_OLD_FORMAT_H
#define SHM_BROKER_HEAPFILE_OLD_FORMAT_H

#include "broker/common/handoff.h"

/* Fails, having written nothing, if the heap cannot be migrated now. `has_writer` says whether the
 * name's clients file shows one. EAGAIN asks the broker to wait for the writers to end. */
int old_format_check(int fd, enum start_reason reason, bool has_writer);

int old_format_migrate(int fd);

#endif
