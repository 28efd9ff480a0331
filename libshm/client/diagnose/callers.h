/* The profiler's call sites that this process has recorded in one heap, indexed by their return
 * addresses.
 *
 * The table is private. It is wiped in a fork child, which therefore records sites of its own.
 * It has no lock. */
#ifndef SHM_CLIENT_DIAGNOSE_CALLERS_H
#define SHM_CLIENT_DIAGNOSE_CALLERS_H

#include "heap/base/heap.h"

struct callers;

struct stack {
    void *const *frames; /* return addresses, innermost first */
    uint16_t count;      /* at most SITE_MAX_FRAMES */
};

/* NULL if there is no private memory for it. */
struct callers *callers_new(void);
void callers_free(struct callers *callers);

/* Empties the table in a fork child, where the kernel has not. It may be NULL. */
void callers_wipe(struct callers *callers);

/* Returns the site for a stack, and records it first if it is new. Returns 0 if the heap has no
 * room for it. Once the process has used up its allowance of sites, all new stacks share one site
 * with no frames. It may change errno. */
uint32_t callers_site(struct callers *callers, struct heap *heap, struct stack stack);

#endif
