/* A broker without a thread. */
#include "tests/crash/inline_broker.h"

#include "broker/upkeep/reclaim.h"
#include "heap/base/clients.h"
#include "heap/base/mailbox.h"
#include "heap/reap.h"
#include "os/lease.h"
#include "os/procfd.h"
#include "tests/support/require.h"

static struct collector collector;
static struct lease lease;

void inline_broker_begin(struct heap *heap)
{
    int fd = procfd_reopen(heap->fd, O_RDWR);
    heap->client = reap_last_broker(heap, fd);
    require(heap->client);
    require(lease_keep(&lease, fd) && lease_anchor(&lease));
    heap->patience_ms = 0; /* a lock that is busy here has a stopped holder */
    collector_init(&collector, heap);
}

void inline_broker_collect_until(enum collector_stage stage)
{
    collector_start(&collector);
    /* A step must be repeated once if the others have replaced a table under a stopped broker. */
    while (collector.stage != stage)
        for (int tries = 1; collector_step(&collector) != STEP_WORKED; tries++)
            require_msg(tries < 2, "the collector is held up");
}

bool inline_broker_take_office(struct heap *heap)
{
    if (!lease.mapping && !broker_is_alive(heap))
        inline_broker_begin(heap);
    return lease.mapping != NULL;
}

void inline_broker_finish_cycle(void)
{
    if (collector.stage != STAGE_IDLE)
        inline_broker_collect_until(STAGE_IDLE);
}

void inline_broker_trim(void)
{
    struct reclaimer reclaimer = {.heap = collector.heap};
    mailbox_request_trim(collector.heap);
    while (reclaim_step(&reclaimer) == STEP_WORKED) {
    }
}

void inline_broker_do_upkeep(void)
{
    for (int cycle = 0; cycle < 2; cycle++) {
        collector_start(&collector);
        while (collector_step(&collector) == STEP_WORKED) {
        }
    }
    inline_broker_trim();
}

void inline_broker_end(void)
{
    if (!lease.mapping)
        return;
    inline_broker_finish_cycle();
    collector_destroy(&collector);
    client_leave(collector.heap, collector.heap->client);
    lease_end(&lease);
}
