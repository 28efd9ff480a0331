/* Why a restart failed to replace the broker of an older release. */
#ifndef SHM_TOOLS_SHMCTL_OLDER_BROKER_H
#define SHM_TOOLS_SHMCTL_OLDER_BROKER_H

/* Follows a failed restart, and returns -1. If the heap's older format was the cause, it replaces
 * the error by one that says what to do. A keeper of release 1.0 cannot tell that itself. */
int explain_failed_restart(const char *name);

#endif
