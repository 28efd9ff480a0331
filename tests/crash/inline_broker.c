/* A broker without a thread. */
#include "tests/crash/inline_broker.h"

#include "broker/upkeep/reclaim.h"
#include "heap/clients.h"
#include "heap/mailbox.h"
#include "os/lease.h"
#include "os/procfd.h"
#include "tests/support/require.h"

static struct collector collector;
static struct lease lease;

void inline_broker_begin(struct heap *heap)
{
    int fd = procfd_reopen(heap->fd, O_RDWR);
    heap->client = client_claim_broker(heap, fd);
    require(heap->client);
    require(lease_keep(&lease, fd) && lease_anchor(&lease));
    collector_init(&collector, heap);
}

void inline_broker_collect_until(enum collector_stage stage)
{
    collector_start(&collector);
    while (collector.stage != stage)
        require_msg(collector_step(&collector) == STEP_WORKED, "the collector is held up");
}

void inline_broker_do_upkeep(struct heap *heap)
{
    if (!lease.mapping && broker_is_alive(heap))
        return;
    if (!lease.mapping)
        inline_broker_begin(heap);
    heap->patience_ms = 0;
    for (int cycle = 0; cycle < 2; cycle++) {
        collector_start(&collector);
        while (collector_step(&collector) == STEP_WORKED) {
        }
    }
    struct reclaimer reclaimer = {.heap = heap};
    mailbox_request_trim(heap);
    while (reclaim_step(&reclaimer) == STEP_WORKED) {
    }
    heap->patience_ms = -1;
}

void inline_broker_end(void)
{
    if (!lease.mapping)
        return;
    if (collector.stage != STAGE_IDLE)
        inline_broker_collect_until(STAGE_IDLE);
    collector_destroy(&collector);
    client_leave(collector.heap, collector.heap->client);
    lease_end(&lease);
}
