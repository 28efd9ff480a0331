/* A broker without a thread. */
#include "tests/crash/stand_in.h"

#include "broker/janitor.h"
#include "heap/clients.h"
#include "heap/mailbox.h"
#include "os/lease.h"
#include "tests/support/require.h"

static struct collector collector;
static void *lease;

void stand_in_begin(struct heap *heap)
{
    int fd = lease_reopen(heap->fd);
    heap->client = client_claim_broker(heap, fd);
    require(heap->client);
    lease = lease_anchor(fd);
    require(lease);
    collector_init(&collector, heap);
}

void stand_in_collect_until(enum collector_stage stage)
{
    collector_start(&collector);
    while (collector.stage != stage)
        require_msg(collector_step(&collector) == STEP_WORKED, "the collector is held up");
}

void stand_in_do_chores(struct heap *heap)
{
    if (!lease && broker_is_alive(heap))
        return;
    if (!lease)
        stand_in_begin(heap);
    heap->patience_ms = 0;
    for (int cycle = 0; cycle < 2; cycle++) {
        collector_start(&collector);
        while (collector_step(&collector) == STEP_WORKED) {
        }
    }
    struct janitor janitor = {.heap = heap};
    mailbox_request_trim(heap);
    while (janitor_step(&janitor) == STEP_WORKED) {
    }
    heap->patience_ms = -1;
}

void stand_in_end(void)
{
    if (!lease)
        return;
    if (collector.stage != STAGE_IDLE)
        stand_in_collect_until(STAGE_IDLE);
    collector_destroy(&collector);
    client_leave(collector.heap, collector.heap->client);
    lease_end(lease);
    lease = NULL;
}
