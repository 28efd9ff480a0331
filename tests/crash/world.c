/* The world of one trial. The library is linked as it is released; only its way of finding the
 * heap's descriptor, and its clocks, are wrapped by the linker. */
#include "tests/crash/world.h"

#include "client/handle/contact.h"
#include "client/process/current.h"
#include "os/clock.h"
#include "os/procfd.h"

#include <fcntl.h>
#include <sys/mman.h>

enum { STAMP_STRIDE = 4096, MAX_STAMPED = 256 << 10, LEAST_CAPACITY = 64 << 20 };

#define DAWN (1000000000 * SECOND)

struct world world;

static uint64_t wall_clock = DAWN;
static uint64_t frozen_clock; /* 0 in a survivor */

int __real_contact_open(struct contact *contact, const char *name, unsigned flags,
                        const struct shm_attach_options *options);
int __wrap_contact_open(struct contact *contact, const char *name, unsigned flags,
                        const struct shm_attach_options *options);
int __real_clock_gettime(clockid_t clock, struct timespec *now);
int __wrap_clock_gettime(clockid_t clock, struct timespec *now);

int __wrap_contact_open(struct contact *contact, const char *name, unsigned flags,
                        const struct shm_attach_options *options)
{
    if (!world.view.base)
        return __real_contact_open(contact, name, flags, options);
    if (world.ask_shmd)
        require_ok(close(__real_contact_open(contact, name, flags, options)));
    return procfd_reopen(world.view.fd, O_RDWR);
}

int __wrap_clock_gettime(clockid_t clock, struct timespec *now)
{
    bool wall = clock == CLOCK_REALTIME || clock == CLOCK_REALTIME_COARSE;
    if (!wall && !frozen_clock)
        return __real_clock_gettime(clock, now);
    uint64_t time = wall ? wall_clock : frozen_clock++;
    *now = (struct timespec){(time_t)(time / SECOND), (long)(time % SECOND)};
    return 0;
}

void world_create(uint64_t limit)
{
    int fd = memfd_create("crash", MFD_CLOEXEC);
    struct heap_config config = {
        .limit = limit, .capacity = max_u64(2 * limit, LEAST_CAPACITY), .gc_percent = -1};
    require_ok(heap_format(fd, &config));
    require_ok(heap_open(&world.view, fd, HEAP_WRITABLE));
    world_pass_time(0);
    world.ledger = shared_memory(sizeof *world.ledger);
    world.heap = heap_attach(NULL, 0);
    warm_up();
}

void world_freeze(void)
{
    frozen_clock = DAWN;
}

void warm_up(void)
{
    mcache_of(world.heap)->fast.next_sample = INT64_MAX;
}

void sample_next(void)
{
    mcache_of(world.heap)->fast.next_sample = 0;
}

void world_pass_time(uint64_t milliseconds)
{
    wall_clock += milliseconds * MILLISECOND;
    world.view.header->mailbox.seen_at = wall_clock; /* or clients would look for a new shmd */
    world.view.header->clock.recorded = wall_clock;
}

/* One byte in every 4 KiB after the references, and the last, is enough to show an overlap. */
static size_t next_stamped(const struct entry *entry, size_t offset)
{
    size_t last = min_u64(entry->size, MAX_STAMPED) - 1;
    return offset >= last ? SIZE_MAX : min_u64(offset + STAMP_STRIDE, last);
}

static unsigned char stamp_of(const struct entry *entry)
{
    return (unsigned char)(1 + (entry - world.ledger->entries) % UINT8_MAX);
}

shm_ref enter(shm_ref ref, size_t size, size_t nrefs)
{
    require_ref(ref);
    require(world.ledger->count < LEDGER_ENTRIES && nrefs * sizeof ref < size);
    struct entry *entry = &world.ledger->entries[world.ledger->count++];
    *entry = (struct entry){ref, size, nrefs, shm_lifetime_of(world.heap, ref), false};
    unsigned char *bytes = shm_ptr(world.heap, ref);
    for (size_t at = nrefs * sizeof ref; at < size; at = next_stamped(entry, at))
        bytes[at] = stamp_of(entry);
    return ref;
}

shm_ref keep(size_t size)
{
    return enter(shm_alloc(world.heap, size), size, 0);
}

shm_ref keep_collected(size_t size, size_t nrefs)
{
    return enter(shm_new(world.heap, size, nrefs), size, nrefs);
}

shm_ref keep_zeroed(size_t size)
{
    shm_ref ref = require_ref(shm_calloc(world.heap, 1, size));
    const char *bytes = shm_ptr(world.heap, ref);
    for (size_t at = 0; at < size; at += MEDIUM)
        require_msg(bytes[at] == 0, "shm_calloc gave a dirty object of %zu bytes", size);
    return enter(ref, size, 0);
}

shm_ref keep_rooted(size_t size, size_t nrefs)
{
    shm_ref ref = keep_collected(size, nrefs);
    require_ok(shm_root_set(world.heap, text_of("node %llu", (unsigned long long)ref), ref));
    return released(ref);
}

void fill_the_first_holds(void)
{
    for (int i = 0; i < FIRST_HOLDS; i++)
        require_ref(shm_new(world.heap, TINY, 0));
}

shm_ref released(shm_ref ref)
{
    require_ok(shm_release(world.heap, require_ref(ref)));
    return ref;
}

struct entry *next_entry(struct entry *entry)
{
    struct ledger *ledger = world.ledger;
    for (entry = entry ? entry + 1 : ledger->entries; entry < ledger->entries + ledger->count;
         entry++)
        if (entry->ref)
            return entry;
    return NULL;
}

struct entry *entry_of(shm_ref ref)
{
    struct entry *entry = world.ledger->entries;
    while (entry->ref != ref)
        require(++entry < world.ledger->entries + world.ledger->count);
    return entry;
}

shm_ref doom(shm_ref ref)
{
    entry_of(ref)->doomed = true;
    return ref;
}

shm_ref strike_out(shm_ref ref)
{
    entry_of(ref)->ref = 0;
    return ref;
}

void require_intact(const struct entry *entry)
{
    require_msg(shm_lifetime_of(world.heap, entry->ref) == entry->lifetime &&
                    shm_usable_size(world.heap, entry->ref) >= entry->size,
                "an object of %zu bytes is lost", entry->size);
    const unsigned char *bytes = shm_ptr(world.heap, entry->ref);
    for (size_t at = entry->nrefs * sizeof(shm_ref); at < entry->size; at = next_stamped(entry, at))
        require_msg(bytes[at] == stamp_of(entry), "an object of %zu bytes is overwritten at %zu",
                    entry->size, at);
}
