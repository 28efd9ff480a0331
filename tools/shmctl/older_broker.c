/* Asks the broker of an older release for its heap, as a reader of that release would. */
#include "tools/shmctl/older_broker.h"

#include <errno.h>
#include <stdio.h>

#include "command/clients_file.h"
#include "heap/base/layout.h"
#include "migrate/migrate.h"
#include "migrate/writers.h"
#include "os/error.h"
#include "wire/exchange.h"

enum { HEAP_FD, CLIENTS_FILE_FD };

static bool is_from_older_broker(const struct packet *packet)
{
    struct reply reply;
    return protocol_parse_reply(&reply, packet->bytes, packet->length) == 0 &&
           reply.greeting.format == OLDEST_FORMAT_VERSION;
}

static int find_obstacle(const char *name)
{
    /* A new shmd that waits for older writers names them itself. */
    struct exchange status = {.kind = REQUEST_STATUS, .timeout_ms = EXCHANGE_PATIENCE_MS};
    if (exchange_by_name(name, &status) < 0 && errno == EAGAIN)
        return -1;

    struct exchange exchange = {.kind = REQUEST_ATTACH_READONLY,
                                .timeout_ms = EXCHANGE_PATIENCE_MS,
                                .format = OLDEST_FORMAT_VERSION};
    if (exchange_by_name(name, &exchange) < 0) {
        if (errno != EPROTO || !is_from_older_broker(&exchange.reply))
            return 0;
        return error_set(EINTR,
                         "the heap's migration was interrupted, and the previous shmd cannot "
                         "serve it any more; run `shmctl restart` again to resume it");
    }
    const int *fds = exchange.reply.fds;
    bool has_writer = clients_file_has(fds[CLIENTS_FILE_FD], CLIENT_WRITER);
    int result = old_writers_refuse(fds[HEAP_FD], has_writer, ADVICE_FOR_RESTART);
    if (result == 0)
        result = migration_check(fds[HEAP_FD]);
    packet_close_fds(&exchange.reply);
    return result;
}

int explain_failed_restart(const char *name)
{
    if (errno != ENOEXEC)
        return -1;
    char failure[PROTOCOL_TEXT_BYTES];
    (void)snprintf(failure, sizeof failure, "%s", error_text());
    return find_obstacle(name) < 0 ? -1 : error_set(ENOEXEC, "%s", failure);
}
