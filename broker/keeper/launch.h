/* Starts the keeper's two kinds of child. */
#ifndef SHM_BROKER_KEEPER_LAUNCH_H
#define SHM_BROKER_KEEPER_LAUNCH_H

#include <signal.h>

#include "broker/common/handoff.h"
#include "broker/common/options.h"

/* Runs the executable behind `program` as the broker, and sets `handoff->control`. */
pid_t launch_broker(const struct options *options, struct handoff *handoff, int program);

/* Runs the command of `shmd -- COMMAND` with $SHM_HEAP set and the signal mask `mask`. */
pid_t launch_command(const struct options *options, const sigset_t *mask);

/* Converts a status from waitpid to the exit status that a shell would report. */
int launch_exit_status(int wait_status);

#endif
