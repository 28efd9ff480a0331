/* Signals are blocked and never ignored, so that the command of `shmd -- COMMAND` inherits the
 * dispositions that shmd was started with. */
#include "broker/common/signals.h"

#include <unistd.h>

#include "os/error.h"

static bool under_nohup(void)
{
    struct sigaction action;
    return sigaction(SIGHUP, NULL, &action) == 0 && action.sa_handler == SIG_IGN;
}

int signals_open(sigset_t *original)
{
    sigset_t taken;
    sigemptyset(&taken);
    sigaddset(&taken, SIGCHLD);
    sigaddset(&taken, SIGTERM);
    sigaddset(&taken, SIGINT);
    sigaddset(&taken, SIGQUIT);
    if (!under_nohup())
        sigaddset(&taken, SIGHUP);
    sigset_t blocked = taken;
    sigaddset(&blocked, SIGPIPE);
    sigaddset(&blocked, SIGXFSZ);
    sigprocmask(SIG_BLOCK, &blocked, original);
    (void)signal(SIGCHLD, SIG_DFL); /* if it were ignored, children would leave no status */
    int signals = signalfd(-1, &taken, SFD_NONBLOCK | SFD_CLOEXEC);
    return signals < 0 ? error_from_errno("cannot receive signals") : signals;
}

bool signals_next(int signals, struct signalfd_siginfo *signal)
{
    return read(signals, signal, sizeof *signal) == (ssize_t)sizeof *signal;
}
