/* shmd. Started by a user it is the keeper; started by its keeper it is the broker. */
#include "broker/common/daemon.h"
#include "broker/keeper/keeper.h"
#include "broker/server/broker.h"
#include "command/cli.h"

int main(int argc, char **argv)
{
    static struct options options;
    static struct handoff handoff;
    fill_standard_descriptors();
    if (options_parse(&options, argc, argv) < 0)
        return cli_fail();
    cli_never_wait_to_speak();
    if (!handoff_import(&handoff))
        return keeper_run(&options);

    struct pending_request pending;
    int status = broker_run(&options, &handoff, &pending);
    if (pending.message == KEEPER_NONE)
        return status;
    return keeper_take_over(&options, &handoff, pending.message, pending.asker, status);
}
