/* shmd takes its signals through a descriptor. */
#ifndef SHM_BROKER_COMMON_SIGNALS_H
#define SHM_BROKER_COMMON_SIGNALS_H

#include <signal.h>
#include <stdbool.h>
#include <sys/signalfd.h>

/* Blocks SIGCHLD and the signals that ask a process to end, and returns a signalfd for them. Also
 * blocks SIGPIPE and SIGXFSZ. Stores the previous mask in `original`, unless that is NULL. */
int signals_open(sigset_t *original);

/* Never blocks. */
bool signals_next(int signals, struct signalfd_siginfo *signal);

#endif
