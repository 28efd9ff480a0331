/* shmd. Started by a user it is the keeper; started by its keeper it is the broker. */
#include "broker/broker.h"
#include "broker/cli.h"
#include "broker/daemon.h"
#include "broker/keeper.h"

int main(int argc, char **argv)
{
    static struct options options;
    static struct estate estate;
    fill_standard_descriptors();
    if (options_parse(&options, argc, argv) < 0)
        return cli_fail();
    cli_never_wait_to_speak();
    if (!estate_inherit(&estate))
        return keeper_run(&options);

    struct errand errand;
    int status = broker_run(&options, &estate, &errand);
    if (errand.message == CONTROL_NONE)
        return status;
    return keeper_succeed(&options, &estate, errand.message, errand.asker);
}
