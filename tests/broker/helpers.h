/* Set pieces for the tests of shmd and shmctl. All are about the default heap. */
#ifndef TESTS_BROKER_HELPERS_H
#define TESTS_BROKER_HELPERS_H

#include "tests/support/support.h"
#include "wire/packet.h"

/* A path inside the test's runtime directory. */
const char *in_sandbox(const char *name);
const char *socket_path(void);
bool exists(const char *path);

/* The command exits with `status` and its complaint contains `part`. */
void require_refusal(const char *command, int status, const char *part);

void await_log(const char *part);

/* Starts shmd without waiting for it to serve. Its messages go to shmd_log(). */
pid_t shmd_launch(const char *arguments);

/* Leaves text under a root, and checks through a new attachment that it is there. */
void leave_note(shm_heap *heap, const char *text);
void require_note(const char *text);

/* Leaves a note through an attachment of its own, so that no client remains. */
void leave_note_and_detach(const char *text);

/* Gives this process mounts of its own, with a tmpfs on `directory`. False if it may not. */
bool mount_private_tmpfs(const char *directory, const char *options);

/* A socket of `type` bound to `path`, and a connection to the default heap's broker. */
int bound_socket(const char *path, int type);
int connect_to_broker(void);

/* Waits for a message. False if the peer closes instead. */
bool await_packet(int socket, struct packet *packet);

/* How many descriptors a process has. */
int count_descriptors(pid_t pid);

#endif
