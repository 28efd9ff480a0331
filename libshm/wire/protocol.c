/* Parses the messages on a broker's socket. No system call, no allocation. */
#include "wire/protocol.h"

#include <errno.h>
#include <stdbool.h>
#include <string.h>

#include "os/error.h"

enum { MAX_ERRNO = 4095 };

struct greeting protocol_greeting(uint32_t format)
{
    return (struct greeting){PROTOCOL_MAGIC, PROTOCOL_VERSION, format};
}

static bool read_greeting(struct greeting *greeting, const void *bytes, size_t length)
{
    if (length < sizeof *greeting)
        return false;
    memcpy(greeting, bytes, sizeof *greeting);
    return greeting->magic == PROTOCOL_MAGIC;
}

static int mismatch(const char *what, uint32_t client, uint32_t broker)
{
    return error_set(EPROTO, "the client has %s version %u and the broker has %s version %u; %s",
                     what, client, what, broker,
                     client < broker ? "start the program again with the libshm of shmd's release"
                                     : "install the newer shmd, and run `shmctl restart`");
}

static int malformed_request(void)
{
    return error_set(EBADMSG, "that is not a libshm request; attach with shm_attach");
}

static int malformed_reply(void)
{
    return error_set(EBADMSG, "what listens on the socket is not shmd; check the heap's name");
}

/* Any release must be able to stop or replace the broker of another. */
static bool shares_heap(uint32_t kind)
{
    return kind != REQUEST_STATUS && kind != REQUEST_STOP && kind != REQUEST_RESTART;
}

int protocol_parse_request(struct request *request, const void *bytes, size_t length,
                           uint32_t format)
{
    if (!read_greeting(&request->greeting, bytes, length))
        return malformed_request();
    if (request->greeting.protocol != PROTOCOL_VERSION)
        return mismatch("protocol", request->greeting.protocol, PROTOCOL_VERSION);
    if (length != sizeof *request)
        return malformed_request();
    memcpy(request, bytes, sizeof *request);
    if (request->kind < REQUEST_ATTACH || request->kind >= REQUEST_KIND_END)
        return malformed_request();
    if (shares_heap(request->kind) && request->greeting.format != format)
        return mismatch("heap format", request->greeting.format, format);
    return 0;
}

int protocol_parse_reply(struct reply *reply, const void *bytes, size_t length)
{
    if (!read_greeting(&reply->greeting, bytes, length))
        return malformed_reply();
    if (reply->greeting.protocol != PROTOCOL_VERSION)
        return mismatch("protocol", PROTOCOL_VERSION, reply->greeting.protocol);
    if (length != sizeof *reply)
        return malformed_reply();
    memcpy(reply, bytes, sizeof *reply);
    reply->text[sizeof reply->text - 1] = '\0';
    return reply->error < 0 || reply->error > MAX_ERRNO ? malformed_reply() : 0;
}
