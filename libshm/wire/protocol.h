/* The messages on a broker's socket: one request and one reply for each connection.
 *
 * Every version of the protocol begins its messages with a greeting, so that when two versions
 * differ the error can name both. The parsers have no side effects, and accept any bytes. */
#ifndef SHM_WIRE_PROTOCOL_H
#define SHM_WIRE_PROTOCOL_H

#include <stddef.h>
#include <stdint.h>

enum {
    PROTOCOL_MAGIC = 0x646d6873, /* "shmd" on a little-endian machine */
    PROTOCOL_VERSION = 1,
    PROTOCOL_TEXT_BYTES = 400,
    PROTOCOL_MAX_BYTES = 512, /* of any message, in any version */
};

struct greeting {
    uint32_t magic;
    uint32_t protocol;
    uint32_t format; /* the heap format that the sender understands */
};

enum request_kind {
    REQUEST_ATTACH = 1,      /* the reply carries the heap and the locked clients files */
    REQUEST_ATTACH_READONLY, /* the same, read-only */
    REQUEST_REOPEN,          /* the reply carries the heap, writable */
    REQUEST_HAND_BACK,       /* the request carries the heap */
    REQUEST_STATUS,
    REQUEST_STOP,    /* answered when shmd is about to exit */
    REQUEST_RESTART, /* answered when the next broker serves */
    REQUEST_RELIEVE, /* a broker with no keeper leaves; the reply carries lock, listener and heap */
    REQUEST_KIND_END
};

struct request {
    struct greeting greeting;
    uint32_t kind;
};

struct reply {
    struct greeting greeting;
    int32_t error;                  /* 0 or an errno; EAGAIN while shmd waits for a hand-back */
    char text[PROTOCOL_TEXT_BYTES]; /* the cause and the cure of an error */
};

_Static_assert(sizeof(struct request) == 16, "the wire format has no padding");
_Static_assert(sizeof(struct reply) == 416, "the wire format has no padding");

struct greeting protocol_greeting(uint32_t format);

/* These fail with EBADMSG for what is no message, and with EPROTO, naming both versions, for
 * another protocol. A request that would share the heap must also be for the broker's `format`. */
int protocol_parse_request(struct request *request, const void *bytes, size_t length,
                           uint32_t format);
int protocol_parse_reply(struct reply *reply, const void *bytes, size_t length);

#endif
