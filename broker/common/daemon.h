/* shmd --daemon: leaving the caller's session, descriptors and terminal behind. */
#ifndef SHM_BROKER_COMMON_DAEMON_H
#define SHM_BROKER_COMMON_DAEMON_H

#include "wire/address.h"

/* Returns in a detached process, with a descriptor for daemon_release_launcher. The calling process
 * exits with 0 at that call, or with 1 if the daemon ends first. Until then they share stderr. */
int daemon_begin(void);

void daemon_release_launcher(int launcher);

/* Sends this process's stderr to the log beside the socket. */
void daemon_start_log(const struct address *address);

/* Starts the log again if it has been removed, and returns whether it had been. */
bool daemon_restore_log(const struct address *address);

/* Opens /dev/null on any of descriptors 0 to 2 that is closed, so that the heap cannot get that
 * number. */
void fill_standard_descriptors(void);

#endif
