/* The upkeep thread. It takes a step of each job in turn, and sleeps when none has work. */
#include "broker/upkeep/upkeep.h"

#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "broker/gc/collector.h"
#include "broker/gc/pacer.h"
#include "broker/kinds/jobs.h"
#include "broker/upkeep/fd_requests.h"
#include "broker/upkeep/reclaim.h"
#include "heap/base/clients.h"
#include "heap/base/heap_clock.h"
#include "heap/base/mailbox.h"
#include "heap/page/charge.h"
#include "heap/page/dirty.h"
#include "heap/reach/roots.h"
#include "heap/reap.h"
#include "heap/table/table.h"
#include "os/clock.h"
#include "os/error.h"
#include "os/futex.h"
#include "os/procfd.h"

#define IDLE_NAP (100 * MILLISECOND)
#define FIRST_RETRY (MILLISECOND / 50)
#define LONGEST_RETRY (10 * MILLISECOND)
#define REPORT_INTERVAL (60 * SECOND)

/* The other jobs make system calls at each turn, which would take longer than a small heap's cycle.
 */
#define COLLECTOR_TURN MILLISECOND

enum {
    LOCK_PATIENCE_MS = 250,         /* a holder that is only waiting for a processor needs less */
    PREDECESSOR_PATIENCE_MS = 1000, /* a killed broker's lease ends with its address space */
    PREDECESSOR_POLL_US = 500,
    REMEMBERED_REPORTS = 16,
};

/* The kernel searches a list of all leases for each one that it is asked about, so the time that it
 * takes to ask about every client grows with the square of their number. Whoever needs what a dead
 * client has asks at once, as does every cycle. */
static const struct rest asking_rest = {IDLE_REST_FACTOR, IDLE_NAP / 2, 10 * SECOND};
static const struct rest reaping_rest = {20, IDLE_NAP / 2, SECOND};
static const struct rest busy_delivery_rest = {20, FIRST_RETRY, SECOND};
static const struct rest idle_delivery_rest = {IDLE_REST_FACTOR, IDLE_NAP / 2, 10 * SECOND};

/* A pass over the roots takes a few nanoseconds for each cell of their table. Removing those that
 * have expired is no reason to rest, so this rest goes by the cells and not by the time. An expired
 * root is absent at once, and the pass only lets its memory and its object go. */
static const struct rest expiry_rest = {4000, IDLE_NAP / 2, 2 * SECOND};

struct upkeep {
    struct heap *heap;
    int lease_fd;
    pthread_t thread;
    _Atomic bool stopping;

    struct collector collector;
    struct pacer pacer;
    struct reclaimer reclaimer;
    struct kind_chores chores;
    struct fd_requests fd_requests;
    uint64_t next_asking, next_reaping, next_expiry_pass, next_delivery;
    uint64_t delivered_at; /* when a finalizer last found room, or a cycle ended */
    /* False until this broker has recomputed roots.next_expiry, which the last one may have left
     * half done. */
    bool expiry_is_known;
};

static void (*report_line)(const char *line);

/* Every round finds the same damage again, so each kind is logged at most once in
 * REPORT_INTERVAL. */
static void report_damage(const char *what)
{
    static _Thread_local const char *reported[REMEMBERED_REPORTS];
    static _Thread_local size_t count;
    static _Thread_local uint64_t forget_at;
    if (clock_now() >= forget_at) {
        count = 0;
        forget_at = clock_now() + REPORT_INTERVAL;
    }
    for (size_t i = 0; i < count; i++)
        if (reported[i] == what)
            return;
    if (count == REMEMBERED_REPORTS)
        return;
    reported[count++] = what;
    char line[200];
    (void)snprintf(line, sizeof line, "the heap is damaged: %s; `shmstat --check` says where",
                   what);
    report_line(line);
}

static void reap_dead_clients(struct upkeep *upkeep, uint64_t now)
{
    if (now >= upkeep->next_asking) {
        uint64_t began = busy_clock();
        clients_retire_dead(upkeep->heap);
        upkeep->next_asking = clock_now() + rest_after(asking_rest, busy_clock() - began);
    }
    if (now >= upkeep->next_reaping && atomic_load(&upkeep->heap->header->orphans)) {
        uint64_t began = busy_clock();
        reap_orphans(upkeep->heap);
        upkeep->next_reaping = clock_now() + rest_after(reaping_rest, busy_clock() - began);
    }
}

static void expire_roots(struct upkeep *upkeep)
{
    uint64_t now = clock_now();
    if (now < upkeep->next_expiry_pass ||
        (upkeep->expiry_is_known &&
         !heap_clock_passed(upkeep->heap, atomic_load(&upkeep->heap->header->roots.next_expiry))))
        return;
    upkeep->expiry_is_known = roots_expire(upkeep->heap, &upkeep->collector.expiries);
    upkeep->next_expiry_pass =
        clock_now() + rest_after(expiry_rest, table_view(upkeep->heap, TABLE_ROOTS).size);
}

/* A client that makes room in a channel does not wake this thread. So a full channel is tried again
 * after as long as it has been full, which keeps up with a receiver and costs little without one.
 */
static void deliver_finalizers(struct upkeep *upkeep)
{
    if (!collector_has_backlog(&upkeep->collector) || clock_now() < upkeep->next_delivery)
        return;
    uint64_t began = busy_clock();
    size_t done = finalizers_deliver(upkeep->heap, &upkeep->collector.backlog);
    uint64_t busy_ns = busy_clock() - began, now = clock_now();
    if (done > 0)
        upkeep->delivered_at = now;
    /* The rests matter when a great many channels are full. */
    bool was_mostly_in_vain = done < upkeep->collector.backlog.queue_count;
    uint64_t least = was_mostly_in_vain ? rest_after(busy_delivery_rest, busy_ns) : FIRST_RETRY;
    uint64_t most = rest_after(idle_delivery_rest, busy_ns);
    upkeep->next_delivery = now + max_u64(min_u64(now - upkeep->delivered_at, most), least);
}

static enum step collect(struct upkeep *upkeep)
{
    if (upkeep->collector.stage == STAGE_IDLE &&
        pacer_cycle_is_due(&upkeep->pacer, upkeep->heap, clock_now()))
        collector_start(&upkeep->collector);
    bool in_cycle = upkeep->collector.stage != STAGE_IDLE;
    uint64_t began = clock_now();
    enum step step;
    do
        step = collector_step(&upkeep->collector);
    while (step == STEP_WORKED && upkeep->collector.stage != STAGE_IDLE &&
           clock_now() - began < COLLECTOR_TURN);
    if (in_cycle && step == STEP_WORKED)
        upkeep->pacer.busy_ns += clock_now() - began;
    if (step == STEP_WORKED)
        atomic_fetch_add(&upkeep->heap->header->mailbox.progress, 1);
    if (in_cycle && upkeep->collector.stage == STAGE_IDLE) /* which ends with a delivery */
        upkeep->next_delivery = upkeep->delivered_at = clock_now();
    return step;
}

static enum step take_turn(struct upkeep *upkeep)
{
    uint64_t now = clock_now();
    fd_requests_step(&upkeep->fd_requests, upkeep->heap);
    heap_clock_record(upkeep->heap);
    reap_dead_clients(upkeep, now);
    expire_roots(upkeep);
    deliver_finalizers(upkeep);
    enum step collection = collect(upkeep);
    enum step reclaiming = reclaim_step(&upkeep->reclaimer);
    if (collection != STEP_HELD_UP && reclaiming != STEP_HELD_UP)
        store_relaxed(&upkeep->heap->header->mailbox.holdup, HOLDUP_NONE);
    if (kind_chores_step(&upkeep->chores, upkeep->heap) == STEP_WORKED)
        return STEP_WORKED;
    return collection > reclaiming ? collection : reclaiming;
}

static void *run(void *argument)
{
    struct upkeep *upkeep = argument;
    _Atomic uint32_t *bell = &upkeep->heap->header->mailbox.bell;
    uint64_t retry = FIRST_RETRY;
    for (uint32_t rings = atomic_load(bell); !upkeep->stopping; rings = atomic_load(bell)) {
        enum step step = take_turn(upkeep);
        uint64_t nap = step == STEP_HELD_UP ? retry : IDLE_NAP;
        if (collector_has_backlog(&upkeep->collector))
            nap = deadline_left(upkeep->next_delivery, nap);
        if (step != STEP_WORKED && nap > 0)
            futex_wait(bell, rings, nap);
        retry = step == STEP_WORKED ? FIRST_RETRY : min_u64(2 * retry, LONGEST_RETRY);
    }
    return NULL;
}

/* Returns the descriptor that holds the broker's lease, or -1. Unlike a client, the broker neither
 * forks nor loses descriptors, so an open descriptor is enough, on any file system. */
static int become_broker(struct heap *heap)
{
    int fd = procfd_reopen(heap->fd, O_RDWR);
    if (fd < 0)
        return error_from_errno("cannot reopen the heap through /proc, which must be mounted");
    uint64_t deadline = deadline_after(PREDECESSOR_PATIENCE_MS);
    uint32_t id;
    while (!(id = reap_last_broker(heap, fd)) && errno == EBUSY && clock_now() < deadline)
        usleep(PREDECESSOR_POLL_US);
    if (!id) {
        close(fd);
        return -1;
    }
    heap->client = id;
    return fd;
}

static void resign(struct upkeep *upkeep)
{
    collector_destroy(&upkeep->collector);
    fd_requests_close(&upkeep->fd_requests);
    client_leave(upkeep->heap, upkeep->heap->client);
    close(upkeep->lease_fd);
    free(upkeep);
}

static int start_thread(struct upkeep *upkeep)
{
    sigset_t all;
    sigset_t previous;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &previous);
    int error = pthread_create(&upkeep->thread, NULL, run, upkeep);
    pthread_sigmask(SIG_SETMASK, &previous, NULL);
    return error;
}

struct upkeep *upkeep_start(struct heap *heap, void (*report)(const char *line))
{
    struct upkeep *upkeep = calloc(1, sizeof *upkeep);
    if (!upkeep) {
        error_from_errno("cannot start the broker");
        return NULL;
    }
    report_line = report;
    heap->on_damage = report_damage;
    heap->patience_ms = LOCK_PATIENCE_MS;
    upkeep->heap = upkeep->reclaimer.heap = heap;
    upkeep->lease_fd = charge_start(heap) == 0 ? become_broker(heap) : -1;
    if (upkeep->lease_fd < 0) {
        free(upkeep);
        return NULL;
    }
    atomic_fetch_add(&heap->header->counters.broker_starts, 1);
    dirty_recount(heap, 0); /* Release 1.1 kept no count. */
    heap_clock_start(heap);
    heap_clock_record(heap);
    collector_init(&upkeep->collector, heap);

    int error = start_thread(upkeep);
    if (error) {
        resign(upkeep);
        errno = error;
        error_from_errno("cannot start the broker's thread");
        return NULL;
    }
    return upkeep;
}

void upkeep_stop(struct upkeep *upkeep)
{
    upkeep->stopping = true;
    mailbox_ring(upkeep->heap);
    pthread_join(upkeep->thread, NULL);
    resign(upkeep);
}
