/* Fuzzes the parsers of what is said on a broker's socket. They must refuse with a documented
 * error, or give a message that is safe to use. */
#include "heap/base/layout.h"
#include "os/error.h"
#include "wire/protocol.h"

#include <errno.h>
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>

int LLVMFuzzerTestOneInput(const uint8_t *bytes, size_t length);

static bool is_proper_refusal(void)
{
    return (errno == EBADMSG || errno == EPROTO) && error_text()[0] != '\0';
}

static bool is_ours(const struct greeting *greeting)
{
    return greeting->magic == PROTOCOL_MAGIC && greeting->protocol == PROTOCOL_VERSION;
}

static bool request_is_handled(const uint8_t *bytes, size_t length)
{
    struct request request;
    if (protocol_parse_request(&request, bytes, length, FORMAT_VERSION) != 0)
        return is_proper_refusal();
    return length == sizeof request && is_ours(&request.greeting) &&
           request.kind >= REQUEST_ATTACH && request.kind < REQUEST_KIND_END;
}

static bool reply_is_handled(const uint8_t *bytes, size_t length)
{
    struct reply reply;
    if (protocol_parse_reply(&reply, bytes, length) != 0)
        return is_proper_refusal();
    return length == sizeof reply && is_ours(&reply.greeting) && reply.error >= 0 &&
           memchr(reply.text, '\0', sizeof reply.text);
}

int LLVMFuzzerTestOneInput(const uint8_t *bytes, size_t length)
{
    /* Few inputs happen to be as long as a reply, so each is also repeated to that length. */
    uint8_t repeated[sizeof(struct reply)] = {0};
    for (size_t i = 0; length > 0 && i < sizeof repeated; i++)
        repeated[i] = bytes[i % length];
    if (!request_is_handled(bytes, length) || !reply_is_handled(bytes, length) ||
        !reply_is_handled(repeated, sizeof repeated))
        abort();
    return 0;
}
