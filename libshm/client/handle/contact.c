/* A client's dealings with the broker's socket.
 *
 * With the heap comes a description of each of the name's clients files, with a shared lock. The
 * client maps each and closes the descriptor: the lock then passes to fork children, survives the
 * closing of every descriptor, and ends with the last address space that has the mapping. */
#include "client/handle/contact.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>

#include <shm/shm.h>

#include "client/handle/spawn.h"
#include "os/error.h"
#include "wire/exchange.h"

enum { HEAP_FD, FIRST_LOCK_FD };
enum { LOCK_BYTES = 1, CREATE_TRIES = 3 };

_Static_assert(FIRST_LOCK_FD + CONTACT_LOCKS <= PACKET_MAX_FDS, "a reply carries every lock");

static int attach_after_failed_spawn(const struct address *address, struct exchange *exchange)
{
    int spawn_errno = errno;
    char spawn_error[PROTOCOL_TEXT_BYTES];
    (void)snprintf(spawn_error, sizeof spawn_error, "%s", error_text());
    if (exchange_run(address, exchange) == 0)
        return 0;
    return errno == ENOENT ? error_set(spawn_errno, "%s", spawn_error) : -1;
}

/* It tries again if the new shmd has gone already, as one with a short idle time may have. */
static int create_and_attach(const struct address *address, struct exchange *exchange,
                             const struct shm_attach_options *options)
{
    struct stat directory;
    if (address_stat_directory(address, &directory) < 0 && errno != ENOENT)
        return -1;
    for (int tries = 1;; tries++) {
        if (spawn_shmd(address, options) < 0)
            return attach_after_failed_spawn(address, exchange);
        if (exchange_run(address, exchange) == 0)
            return 0;
        if (errno != ENOENT || tries == CREATE_TRIES)
            return -1;
    }
}

/* The first lock is always sent. */
static bool keep_locks(struct contact *contact, const struct packet *reply)
{
    const int *fds = reply->fds + FIRST_LOCK_FD;
    for (size_t i = 0; i < CONTACT_LOCKS && (i == 0 || fds[i] >= 0); i++) {
        void *lock = mmap(NULL, LOCK_BYTES, PROT_NONE, MAP_SHARED, fds[i], 0);
        if (lock == MAP_FAILED)
            return false;
        contact->locks[i] = lock;
    }
    return true;
}

static int take_heap(struct packet *reply)
{
    int fd = packet_take_fd(reply, HEAP_FD);
    packet_close_fds(reply);
    return fd < 0 ? error_set(EBADMSG, "the broker sent no heap; restart shmd") : fd;
}

int contact_open(struct contact *contact, const char *name, unsigned flags,
                 const struct shm_attach_options *options)
{
    memset(contact->locks, 0, sizeof contact->locks);
    struct address address;
    if (address_resolve(&address, name) < 0)
        return -1;
    struct exchange exchange = {
        .kind = flags & SHM_ATTACH_READONLY ? REQUEST_ATTACH_READONLY : REQUEST_ATTACH,
        .timeout_ms = EXCHANGE_PATIENCE_MS,
    };
    int result = exchange_run(&address, &exchange);
    if (result < 0 && errno == ENOENT && (flags & SHM_ATTACH_CREATE))
        result = create_and_attach(&address, &exchange, options);
    if (result < 0)
        return -1;

    if (!keep_locks(contact, &exchange.reply)) {
        contact_close(contact);
        packet_close_fds(&exchange.reply);
        return error_from_errno("cannot map the clients file of %s", address.shown);
    }
    (void)snprintf(contact->path, sizeof contact->path, "%s", address.path);
    contact->broker_uid = exchange.server.uid;
    return take_heap(&exchange.reply);
}

int contact_reopen(const struct contact *contact, int timeout_ms)
{
    struct exchange exchange = {
        .kind = REQUEST_REOPEN,
        .timeout_ms = timeout_ms ? timeout_ms : 1,
        .known_broker = &contact->broker_uid,
    };
    return exchange_by_name(contact->path, &exchange) < 0 ? -1 : take_heap(&exchange.reply);
}

int contact_hand_back(const struct contact *contact, int heap_fd, int timeout_ms)
{
    struct exchange exchange = {
        .kind = REQUEST_HAND_BACK,
        .timeout_ms = timeout_ms,
        .offered_fd = heap_fd,
        .known_broker = &contact->broker_uid,
    };
    if (exchange_by_name(contact->path, &exchange) < 0) {
        if (errno != ENOENT)
            return -1;
        return error_set(ENOTCONN, "no broker listens on %.300s; start shmd", contact->path);
    }
    packet_close_fds(&exchange.reply);
    return 0;
}

void contact_close(struct contact *contact)
{
    for (size_t i = 0; i < CONTACT_LOCKS; i++) {
        if (contact->locks[i])
            munmap(contact->locks[i], LOCK_BYTES);
        contact->locks[i] = NULL;
    }
}
