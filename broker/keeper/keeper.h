/* The keeper: the process that holds the heap and the socket while brokers come and go. It never
 * maps the heap and never reads from a client, so neither can harm it. */
#ifndef SHM_BROKER_KEEPER_KEEPER_H
#define SHM_BROKER_KEEPER_KEEPER_H

#include "broker/common/handoff.h"
#include "broker/common/options.h"

/* Claims the name and keeps a broker running until shmd is stopped. Gives shmd's exit status. */
int keeper_run(const struct options *options);

/* Takes the place of a dead keeper, for a broker that has finished with the heap and was asked to
 * stop, to restart or to be relieved. `asker` is the connection to answer, or -1. */
int keeper_take_over(const struct options *options, const struct handoff *handoff,
                     enum keeper_message message, int asker);

#endif
