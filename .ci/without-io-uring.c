/* without-io-uring COMMAND...: runs a command with io_uring_setup denied, as Docker does. */
#include <err.h>
#include <errno.h>
#include <seccomp.h>
#include <sys/syscall.h>
#include <unistd.h>

int main(int argc, char **argv)
{
    if (argc < 2)
        errx(2, "usage: without-io-uring COMMAND...");

    scmp_filter_ctx filter = seccomp_init(SCMP_ACT_ALLOW);
    if (!filter || seccomp_rule_add(filter, SCMP_ACT_ERRNO(EPERM), SCMP_SYS(io_uring_setup), 0) ||
        seccomp_load(filter))
        errx(1, "cannot install the seccomp filter");
    if (syscall(SYS_io_uring_setup, 1, NULL) != -1 || errno != EPERM)
        errx(1, "the seccomp filter has no effect");

    execvp(argv[1], argv + 1);
    err(1, "%s", argv[1]);
}
