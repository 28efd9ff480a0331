/* These tests mount disks, change the kernel's settings and start services. */
#ifndef TESTS_KERNELS_GUEST_H
#define TESTS_KERNELS_GUEST_H

#include <err.h>

#include "tests/support/objects.h"

static inline void exit_unless_in_guest(void)
{
    if (!getenv("SHM_TEST_GUEST"))
        errx(2, "this program changes the machine that it runs on; use `make check-kernels`");
}

#endif
