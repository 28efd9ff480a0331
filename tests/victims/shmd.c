/* Makes a victim of each broker of the hooked shmd. Its keeper is left alone. */
#include "broker/server/broker.h"
#include "tests/victims/interrupt.h"

#include <signal.h>

__typeof__(broker_run) __real_broker_run, __wrap_broker_run;

/* The keeper would replace a broker that has crashed as it does one that was killed. */
static void note_crash(int signal)
{
    board->broker_crash = signal;
    raise(signal);
}

int __wrap_broker_run(const struct options *options, struct handoff *handoff,
                      struct pending_request *pending)
{
    static const int crashes[] = {SIGSEGV, SIGBUS, SIGABRT, SIGFPE, SIGILL};
    struct sigaction action = {.sa_handler = note_crash, .sa_flags = (int)SA_RESETHAND};
    board_open();
    for (size_t i = 0; i < sizeof crashes / sizeof *crashes; i++)
        sigaction(crashes[i], &action, NULL);
    own_role = BROKER;
    return __real_broker_run(options, handoff, pending);
}
