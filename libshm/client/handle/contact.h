/* A client's dealings with the broker's socket. No connection outlives a call. */
#ifndef SHM_CLIENT_HANDLE_CONTACT_H
#define SHM_CLIENT_HANDLE_CONTACT_H

#include <limits.h>
#include <sys/types.h>

#include <shm/shm.h>

enum { CONTACT_LOCKS = 2 }; /* a name has at most two clients files */

struct contact {
    char path[PATH_MAX]; /* the socket, absolute */
    /* Mappings whose file locks tell a new shmd that clients still run. */
    void *locks[CONTACT_LOCKS];
    uid_t broker_uid; /* the heap is offered to no other user, root apart */
};

/* Finds the broker of `name`, or starts one, as shm_attach describes. Returns a close-on-exec
 * descriptor of the heap, read-only under SHM_ATTACH_READONLY, or -1 with the error set. */
int contact_open(struct contact *contact, const char *name, unsigned flags,
                 const struct shm_attach_options *options);

/* Asks the broker for a writable descriptor on a new open file description. This is for clients
 * that have closed theirs or cannot reopen it. Waits at most `timeout_ms`, and is safe in an atfork
 * handler. The caller checks that it is the same heap. */
int contact_reopen(const struct contact *contact, int timeout_ms);

/* Offers the heap to a shmd that waits for it. Succeeds if a broker then serves this heap. With a
 * `timeout_ms` of 0 it makes the offer, never blocks, and does not wait for the answer. */
int contact_hand_back(const struct contact *contact, int heap_fd, int timeout_ms);

void contact_close(struct contact *contact);

#endif
