/* shmd takes its signals through a descriptor. */
#ifndef SHM_BROKER_COMMON_SIGNALS_H
#define SHM_BROKER_COMMON_SIGNALS_H

#include <signal.h>
#include <stdbool.h>
#include <sys/signalfd.h>

/* Blocks SIGPIPE, SIGXFSZ, SIGCHLD and the signals that ask for an end, and gives a signalfd for
 * the last two kinds. The mask of before goes to `original`, unless that is NULL. */
int signals_open(sigset_t *original);

/* Never blocks. */
bool signals_next(int signals, struct signalfd_siginfo *signal);

#endif
