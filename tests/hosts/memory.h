/* What the tests of the host's memory share. */
#ifndef TESTS_HOSTS_MEMORY_H
#define TESTS_HOSTS_MEMORY_H

#include "heap/span/mheap.h"
#include "tests/support/support.h"

#include <seccomp.h>

/* Makes fallocate fail with `code`, in this process and those that it starts. */
static inline void refuse_fallocate(uint32_t code)
{
    scmp_filter_ctx filter = seccomp_init(SCMP_ACT_ALLOW);
    require(filter);
    require_ok(seccomp_rule_add(filter, SCMP_ACT_ERRNO(code), SCMP_SYS(fallocate), 0));
    require_ok(seccomp_load(filter));
    seccomp_release(filter);
}

/* A new span in a bare heap, or 0 if there is no room. Size class 0 is a large object. */
static inline uint32_t bare_span(struct heap *heap, unsigned size_class, uint32_t npages)
{
    struct span_request request = {.state = SPAN_IN_USE,
                                   .span_class = span_class_of(size_class, NOSCAN),
                                   .npages = npages,
                                   .align = 1,
                                   .may_grow = true};
    struct span_grant grant;
    return mheap_alloc_span(heap, &request, &grant) == MHEAP_DONE ? grant.id : 0;
}

#endif
