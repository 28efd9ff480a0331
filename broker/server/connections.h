/* The broker's connections. Each brings one request and takes one reply. Their number, their
 * memory and their time are all bounded, and none can make another wait. */
#ifndef SHM_BROKER_SERVER_CONNECTIONS_H
#define SHM_BROKER_SERVER_CONNECTIONS_H

#include <stdbool.h>

#include "broker/server/loop.h"
#include "wire/packet.h"

enum { SERVER_MAX_CONNECTIONS = 256, SERVER_SILENCE_MS = 2000 };

/* Answers a message. The socket and the packet's remaining descriptors are closed afterwards. */
typedef void (*server_handler)(int socket, struct packet *packet, void *context);

/* A process has one server at a time. */
int server_open(int listener, server_handler handler, void *context);

/* "io_uring" or "poll". */
const char *server_loop_name(void);

/* Makes server_step return `watch`, once, when `watch->fd` can be read. */
void server_watch(struct operation *watch);

/* Waits at most `timeout_ms` for one event and handles it. Returns the watch that became readable,
 * or NULL for any other event. */
struct operation *server_step(int timeout_ms);

/* Moves the server to another listening socket. The connections that it has are answered or ended
 * first. Every watch is forgotten. After a failure the server is closed. */
int server_move(int listener);

void server_close(void);

#endif
