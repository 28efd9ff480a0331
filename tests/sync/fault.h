/* Stopping the library at a chosen write, by making the page fault. */
#ifndef TESTS_SYNC_FAULT_H
#define TESTS_SYNC_FAULT_H

#include "tests/support/support.h"

#include <sys/mman.h>

static struct {
    void *page;
    void (*action)(void);
} next_fault;

static inline void act_on_fault(int number)
{
    (void)number;
    require_ok(mprotect(next_fault.page, 1, PROT_READ | PROT_WRITE));
    next_fault.action();
}

/* Runs `action` just before this process next writes to the page of `address`. */
static inline void before_write_to(const volatile void *address, void (*action)(void))
{
    struct sigaction handling = {.sa_handler = act_on_fault, .sa_flags = SA_NODEFER};
    next_fault.page = (char *)address - (uintptr_t)address % (uintptr_t)getpagesize();
    next_fault.action = action;
    require_ok(sigaction(SIGSEGV, &handling, NULL));
    require_ok(mprotect(next_fault.page, 1, PROT_READ));
}

static inline void stop_self(void)
{
    require_ok(raise(SIGSTOP));
}

#endif
