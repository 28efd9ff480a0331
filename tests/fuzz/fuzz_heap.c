/* Fuzzes whatever reads a heap that it cannot trust: the opener, the verifier, the statistics and
 * the broker's jobs. Random bytes would never get past the header, so an input is a list of changes
 * to a real heap. */
#include "broker/gc/collector.h"
#include "broker/upkeep/reclaim.h"
#include "heap/base/clients.h"
#include "heap/base/hash.h"
#include "heap/base/mailbox.h"
#include "heap/mstats.h"
#include "heap/reach/roots.h"
#include "heap/reap.h"
#include "inspect/verify.h"
#include "os/procfd.h"
#include "tests/crash/damage_targets.h"
#include "tests/crash/world.h"

#include <fcntl.h>
#include <sys/mman.h>

/* Several times what the whole of a cycle or a round takes on the targets. */
enum { MOST_STEPS = 1000, MOST_HOLDUPS = 2 };

enum change_kind { SET_BYTE, SET_WORD32, SET_WORD64, FIX_CHECKSUM, TRUNCATE, CHANGE_KINDS };

struct __attribute__((packed)) change {
    uint8_t kind;
    uint16_t line;
    uint8_t offset;
    uint64_t value;
};

static struct damage_targets targets;

int LLVMFuzzerTestOneInput(const uint8_t *bytes, size_t length);

static void write_at(int fd, const void *bytes, size_t length, uint64_t offset)
{
    require_eq(pwrite(fd, bytes, length, (off_t)offset), length);
}

static int copy_heap(void)
{
    const struct heap *original = &world.view;
    int fd = memfd_create("fuzz", MFD_CLOEXEC);
    require_ok(ftruncate(fd, (off_t)original->bytes));
    for (off_t start, end = 0; (start = lseek(original->fd, end, SEEK_DATA)) >= 0;) {
        end = lseek(original->fd, start, SEEK_HOLE);
        write_at(fd, original->base + start, (size_t)(end - start), (uint64_t)start);
    }
    return fd;
}

/* Lets a changed identity past its checksum, to the checks behind it. */
static void fix_checksum(int fd)
{
    struct identity identity;
    size_t from = offsetof(struct identity, version);
    if (pread(fd, &identity, sizeof identity, 0) != sizeof identity)
        return;
    identity.checksum =
        hash_bytes((char *)&identity + from, offsetof(struct identity, checksum) - from);
    write_at(fd, &identity, sizeof identity, 0);
}

static void apply(int fd, struct change change)
{
    static const size_t widths[] = {[SET_BYTE] = 1, [SET_WORD32] = 4, [SET_WORD64] = 8};
    uint64_t line = targets.lines[change.line % targets.count];
    uint64_t value = change.value;
    enum change_kind kind = change.kind % CHANGE_KINDS;
    if (kind == FIX_CHECKSUM)
        fix_checksum(fd);
    else if (kind == TRUNCATE)
        require_ok(ftruncate(fd, (off_t)(line + change.offset)));
    else
        write_at(fd, &value, widths[kind],
                 line + change.offset % CACHE_LINE / widths[kind] * widths[kind]);
}

static void inspect(struct heap *heap)
{
    static struct verdict verdict;
    static struct mstats stats;
    static struct client_stats clients[CLIENT_SLOTS];
    verify_heap(heap, VERIFY_STRICT, &verdict);
    mstats_gather(heap, &stats);
    mstats_gather_clients(heap, clients);
}

static void collect(struct heap *heap)
{
    struct collector collector;
    collector_init(&collector, heap);
    collector_start(&collector);
    for (int steps = 0, holdups = 0; collector.stage != STAGE_IDLE && holdups < MOST_HOLDUPS;) {
        holdups += collector_step(&collector) == STEP_HELD_UP;
        if (++steps == MOST_STEPS)
            abort();
    }
    collector_destroy(&collector);
}

static void trim(struct heap *heap)
{
    struct reclaimer reclaimer = {.heap = heap};
    mailbox_request_trim(heap);
    for (int steps = 0; reclaim_step(&reclaimer) == STEP_WORKED;)
        if (++steps == MOST_STEPS)
            abort();
}

static void serve(struct heap *heap)
{
    int lease_fd = procfd_reopen(heap->fd, O_RDWR);
    heap->patience_ms = 0;
    heap->client = reap_last_broker(heap, lease_fd);
    if (heap->client) {
        collect(heap);
        struct expiry_memo memo = {0};
        roots_expire(heap, &memo);
        expiry_memo_forget(&memo);
        trim(heap);
        collect(heap);
    }
    close(lease_fd);
}

int LLVMFuzzerTestOneInput(const uint8_t *bytes, size_t length)
{
    if (targets.count == 0) {
        world_create(16 * MIB);
        damage_targets_build(world.heap, &targets);
    }
    int fd = copy_heap();
    for (struct change change; length >= sizeof change; length -= sizeof change) {
        memcpy(&change, bytes + length - sizeof change, sizeof change);
        apply(fd, change);
    }

    struct heap heap;
    if (heap_open(&heap, fd, HEAP_WRITABLE) != 0) {
        if (errno != EINVAL && errno != EPROTO && errno != EUCLEAN)
            abort();
        close(fd);
        return 0;
    }
    inspect(&heap);
    serve(&heap);
    heap_close(&heap);
    return 0;
}
