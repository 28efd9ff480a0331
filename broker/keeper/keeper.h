/* The keeper: the process that holds the heap and the socket while brokers come and go. It never
 * maps the heap and never reads from a client, so neither can harm it. */
#ifndef SHM_BROKER_KEEPER_KEEPER_H
#define SHM_BROKER_KEEPER_KEEPER_H

#include "broker/common/handoff.h"
#include "broker/common/options.h"

/* Takes the heap's name and keeps a broker running until shmd is stopped. Returns shmd's exit
 * status. */
int keeper_run(const struct options *options);

/* Turns a broker whose keeper has died into a keeper, so that it can carry out a request to stop,
 * to restart or to hand over to a new shmd. The broker must have finished with the heap. `asker`
 * is the connection to answer, or -1, and `status` is what the broker would have exited with. */
int keeper_take_over(const struct options *options, const struct handoff *handoff,
                     enum keeper_message message, int asker, int status);

#endif
