/* Restores the runtime files. The lock comes first, since only its holder may touch the others, and
 * the socket last, so that the first client to connect finds the rest in place.
 *
 * The broker does this rather than the keeper, so that it works when the keeper is dead or is of an
 * earlier release. If the keeper misses a new descriptor, the next broker inherits the old one,
 * finds it useless and restores the file again. */
#include "broker/server/restore.h"

#include <unistd.h>

#include "broker/common/daemon.h"
#include "command/cli.h"
#include "os/error.h"

static bool adopt(struct restorer *restorer, int *slot, int fd, enum keeper_message message)
{
    if (fd < 0 && !restorer->warned)
        cli_say(
            "warning: the files of the heap's name were removed, and cannot be restored yet: %s",
            error_text());
    restorer->warned = fd < 0;
    if (fd < 0)
        return false;
    close(*slot);
    *slot = fd;
    keeper_message_send(restorer->handoff->control, message, fd);
    return true;
}

bool restore_runtime_files(struct restorer *restorer)
{
    struct served_heap *served = restorer->served;
    struct listener *listener = &restorer->handoff->listener;
    const struct address *address = &served->options->address;
    const struct access_rules *rules = &served->options->access;

    bool lost_lock = !listener_has_name(listener, address);
    if (lost_lock &&
        !adopt(restorer, &listener->lock, listener_restore_lock(address, rules), KEEPER_LOCK))
        return false;
    bool new_log = served->options->daemon && served->upkeep && daemon_restore_log(address);
    bool new_clients_file = name_clients_restore(&served->clients);
    if (new_log || new_clients_file)
        keeper_message_send(restorer->handoff->control, KEEPER_REOPEN, -1);
    bool new_socket = !listener_is_reachable(address, &restorer->socket) &&
                      adopt(restorer, &listener->socket, listener_restore_socket(address, rules),
                            KEEPER_LISTENER);
    if (lost_lock || new_log || new_clients_file || new_socket)
        cli_say("restored files of %s that had been removed", address->shown);
    return new_socket;
}
