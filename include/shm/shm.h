/* libshm: malloc for a group of processes on one Linux host.
 *
 * Any process allocates; any process reads, writes or frees. Objects are named by shm_ref, an
 * offset that means the same everywhere. Store refs, never pointers, in the heap.
 *
 * Read these first:
 *
 * Killed processes. Any process may die at any instruction without hanging or corrupting the
 * others. Its manual objects stay, since others may be using them; its caches, holds and regions
 * are reclaimed. Your own data structures are as consistent as you left them, unless you change
 * them under a mutex of <shm/sync.h>.
 *
 * Stopped processes. A stopped process is alive. A section that it has open holds up collection,
 * and others wait for a shm_mutex that it holds. Otherwise it delays no one while the heap has
 * room, except as shm_free and shm_lock_memory say.
 *
 * fork. A handle stays valid in the child, which starts with an empty cache, a copy of its
 * parent's holds and none of its regions. The child may drop privileges, chroot or close its
 * descriptors before its first call. So may the parent before it forks, while a broker runs. exec
 * counts as death.
 *
 * A child cannot be given the holds if the heap has its maximum of clients, for example. Then any
 * access to an object faults, until a call that writes, such as shm_flush, has succeeded in taking
 * them. After _Fork or a raw clone, which run no handlers, nothing faults: make such a call before
 * you read a held object. In both cases, if an object may have been collected meanwhile, calls on
 * the handle fail with ESTALE; detach and attach again. qemu-user and gVisor support only fork().
 *
 * Fork handlers. The library registers its own when it is loaded. Yours may call it, and may take
 * locks under which it is called, if they are registered later. Handlers that are registered
 * earlier must do neither, or fork can deadlock. That means before a dlopen of libshm, or by the
 * constructor of a library that does not depend on it.
 *
 * Descriptors. The library keeps one for each handle and two spare ones, never 0, 1 or 2. The
 * program may close them and reuse their numbers.
 *
 * Threads and signals. Every call is thread-safe and none is async-signal-safe. The library starts
 * no thread, installs no signal handler and prints nothing.
 *
 * mlockall. Call it before shm_attach, and use shm_lock_memory for the heap. Afterwards,
 * MCL_CURRENT counts the heap's whole address space against RLIMIT_MEMLOCK. If that is allowed, it
 * can spend minutes reading unused pages, which only a running broker gives back.
 *
 * Trust. Writers trust each other, as threads do.
 *
 * Errors. A failure returns 0, NULL or -1 and sets errno; shm_last_error() then names the cause
 * and the cure. A call that would write to a read-only heap fails with EROFS. Timeouts are in
 * milliseconds: -1 waits for ever and 0 only tries. Signals do not interrupt a wait.
 */
#ifndef SHM_SHM_H
#define SHM_SHM_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#pragma GCC visibility push(default)

#define SHM_VERSION "1.1.0"

/* A byte offset into a heap. 0 is null. */
typedef uint64_t shm_ref;

/* This process's attachment to a heap. */
typedef struct shm_heap shm_heap;

/* A bump allocator whose objects are all freed at once. */
typedef struct shm_region shm_region;

/* The version of the library in use, in the form of SHM_VERSION. */
const char *shm_version(void);

/* A sentence about this thread's latest failure, valid until its next one. Never NULL. */
const char *shm_last_error(void);

/* A call that needs memory and finds none waits its turn, and for the collector if there may be
 * garbage. It fails with ENOMEM only for one of these reasons. */
enum shm_shortage {
    SHM_SHORTAGE_NONE, /* the failure was not for want of room in the heap */
    SHM_SHORTAGE_FULL, /* all that could be freed has been, so the program must free something */
    /* There may be garbage or free memory, but it is out of reach: no broker runs, a section stays
     * open, or a stopped process has a lock. Freeing more collected objects will not help. */
    SHM_SHORTAGE_HELD_UP
};

/* Why this thread's latest failure was short of memory. It leaves errno alone. */
enum shm_shortage shm_last_shortage(void);

/* ---- Attaching ---- */

#define SHM_ATTACH_CREATE 0x1U   /* start shmd if none serves the name */
#define SHM_ATTACH_READONLY 0x2U /* map read-only */

/* Attaches the heap called `name`. NULL means $SHM_HEAP, else "default". A name with a '/' is the
 * path of the broker's socket. Each call gives a new handle with a mapping of its own.
 *
 * ENOENT: no broker serves the name. EACCES: this user is not allowed. EPROTO: the broker has
 * another protocol or format version. EUSERS: the heap has its maximum of clients. */
shm_heap *shm_attach(const char *name, unsigned flags);

#define SHM_IDLE_EXIT_MAX_MS 1000000000000ULL /* about 31 years */

/* How SHM_ATTACH_CREATE starts shmd. A field that is 0 keeps its default. They have no effect if a
 * broker serves the name already. */
struct shm_attach_options {
    uint64_t limit_bytes;  /* the heap's limit, from 1 MiB to 1 TiB */
    uint64_t idle_exit_ms; /* shmd ends, and the heap with it, after this long with no client */
};

/* As shm_attach, with options, which may be NULL. Pass sizeof(struct shm_attach_options) as `size`.
 * ERANGE: an option is out of range. E2BIG: a field that this version does not know is not 0. */
shm_heap *shm_attach_with(const char *name, unsigned flags,
                          const struct shm_attach_options *options, size_t size);

/* Gives back the handle's caches, holds and regions, and unmaps the heap. Manual objects stay.
 * No other thread may be using the handle. */
int shm_detach(shm_heap *heap);

/* The address of `ref` in this process, valid until detach. 0 gives NULL. */
static inline void *shm_ptr(shm_heap *heap, shm_ref ref)
{
    /* A handle begins with the address of its mapping. That much of it is ABI. */
    return ref ? *(char *const *)(const void *)heap + ref : NULL; /* NOLINT(modernize-*) */
}

/* The inverse of shm_ptr. 0 for an address outside the heap. */
shm_ref shm_ref_of(shm_heap *heap, const void *pointer);

/* The handle whose mapping contains `pointer`, or NULL (ENOENT). */
shm_heap *shm_heap_of(const void *pointer);

/* The absolute path of the heap's socket. Another process can pass it to shm_attach. */
const char *shm_heap_path(shm_heap *heap);

/* A random number drawn when the heap was made. It tells a heap from a successor of its name. */
uint64_t shm_heap_id(shm_heap *heap);

/* ---- Manual objects: they live until someone frees them ---- */

/* Allocates `size` bytes, aligned to 16 (to 8 for sizes up to 8 and from 17 to 24). Size 0 gives
 * a unique object. ENOMEM at the heap's limit. EUSERS: the heap has its maximum of threads. */
shm_ref shm_alloc(shm_heap *heap, size_t size);

/* Allocates count * size zeroed bytes. Overflow is ENOMEM. A large result takes memory only as it
 * is touched, whereas shm_alloc may prefault all of it. So use this call for a sparse table. */
shm_ref shm_calloc(shm_heap *heap, size_t count, size_t size);

#define SHM_MAX_ALIGN ((size_t)2 << 20)

/* Allocates at a multiple of `align` in every process's mapping. EINVAL unless `align` is a power
 * of two up to SHM_MAX_ALIGN. */
shm_ref shm_alloc_aligned(shm_heap *heap, size_t size, size_t align);

/* As shm_alloc, for a wrapper that passes __builtin_return_address(0). The profile then names the
 * wrapper's caller too, with no walk of the stack. */
shm_ref shm_alloc_from(shm_heap *heap, size_t size, const void *return_address);

/* Resizes a manual object, in place where it can. A `ref` of 0 allocates; a `size` of 0 leaves a
 * minimal object, so a result of 0 always means failure, and the old object is then untouched. */
shm_ref shm_realloc(shm_heap *heap, shm_ref ref, size_t size);

/* Frees a manual object, from any process. 0 does nothing. Anything but the start of a live manual
 * object is EINVAL, is counted in bad_frees, and changes nothing. Two mistakes cannot always be
 * detected: two frees of one object that race, and a second free after the memory has been
 * reused. It waits for none of the heap's locks. */
int shm_free(shm_heap *heap, shm_ref ref);

/* How many bytes the object may use, or 0 (EINVAL) if `ref` is not a live object. */
size_t shm_usable_size(shm_heap *heap, shm_ref ref);

enum shm_lifetime {
    SHM_LIFETIME_NONE, /* not the start of a live object */
    SHM_LIFETIME_MANUAL,
    SHM_LIFETIME_COLLECTED,
    SHM_LIFETIME_CHANNEL, /* collected too */
    SHM_LIFETIME_REGION
};

/* What kind of object `ref` is. */
enum shm_lifetime shm_lifetime_of(shm_heap *heap, shm_ref ref);

/* Gives this thread's cached memory back to the heap, as thread exit does. */
int shm_flush(shm_heap *heap);

/* ---- Roots: names by which processes find objects ---- */

#define SHM_ROOT_NAME_MAX 255 /* bytes; a longer name is ENAMETOOLONG and an empty one EINVAL */

/* Publishes a live object under `name`: whoever reads the root sees all earlier writes. A root
 * keeps a collected object alive. A `ref` of 0 removes the root, if there is one. */
int shm_root_set(shm_heap *heap, const char *name, shm_ref ref);

/* As shm_root_set, but the root vanishes after `lifetime_ms` unless it is set again. It suits a
 * reference in transit to a process that may never claim it. The lifetime is elapsed time, which
 * setting the wall clock does not change. The root may last up to 40 ms longer. */
int shm_root_set_expiring(shm_heap *heap, const char *name, shm_ref ref, uint64_t lifetime_ms);

/* A number by which any process can name this handle. A fork child's handle has another. */
uint64_t shm_handle_id(shm_heap *heap);

/* As shm_root_set, but the root vanishes when the handle that `owner` names is detached or its
 * process is found dead. ESRCH if that has happened already. */
int shm_root_set_owned(shm_heap *heap, const char *name, shm_ref ref, uint64_t owner);

/* Reads a root. A collected object is only borrowed: see "Collected objects" below. ENOENT if
 * absent. */
shm_ref shm_root_get(shm_heap *heap, const char *name);

/* As shm_root_get, but sleeps until the root exists. ETIMEDOUT. */
shm_ref shm_root_wait(shm_heap *heap, const char *name, int timeout);

/* As shm_root_wait, but a collected object arrives held, and no section is open while it sleeps. */
shm_ref shm_root_hold(shm_heap *heap, const char *name, int timeout);

/* Sets the root to `desired` if its value is `expected`, and fails with EAGAIN otherwise. An
 * `expected` of 0 means that the root must be absent, and a `desired` of 0 removes it. */
int shm_root_cas(shm_heap *heap, const char *name, shm_ref expected, shm_ref desired);

/* Removes a root, and frees no manual object. ENOENT if absent. */
int shm_root_remove(shm_heap *heap, const char *name);

/* Calls `visit` for each root, in the order of their names, until it returns nonzero; that value
 * is then the result. Roots that change meanwhile may be missed. `visit` may call the library. */
int shm_root_list(shm_heap *heap, int (*visit)(const char *name, shm_ref ref, void *context),
                  void *context);

/* As shm_root_list, but in no order and with no copy, so stopping early is cheap. It goes once
 * round the table from `*cursor`, which may have any value, and leaves that where it stopped.
 * EAGAIN if the table was rebuilt meanwhile: some roots have then been missed. */
int shm_root_scan(shm_heap *heap, uint64_t *cursor,
                  int (*visit)(const char *name, shm_ref ref, void *context), void *context);

/* Counts the roots. A binding that keeps temporary roots of its own can hide them, by passing the
 * prefix of their names as `except`. A root is then left out if it has that prefix, and also an
 * expiry or an owner. With NULL, all are counted. The names of roots that have neither are not
 * read, so this is quicker than a scan. */
int64_t shm_root_count(shm_heap *heap, const char *except);

/* ---- Collected objects: they live while they can be reached ----
 *
 * A collected object is kept alive by a root, a hold, a channel, a map, or a reference word of a
 * live collected object. The collector sees neither C variables nor manual objects.
 *
 * A held reference is valid until this process releases it or dies. A borrowed one is valid until
 * this thread leaves its section. */

/* Allocates a zeroed, held object whose first `nrefs` 8-byte words are references. Write those
 * only with shm_store and shm_cas. Objects of up to 12 bytes with no references are packed, and are
 * aligned to 8 if their size is a multiple of 8 and to 4 otherwise. EINVAL if the references do
 * not fit in `size`. ENOMEM at the heap's limit. */
shm_ref shm_new(shm_heap *heap, size_t size, size_t nrefs);

/* As shm_new with no references, but not zeroed: for a buffer that the caller will overwrite. */
shm_ref shm_new_uninit(shm_heap *heap, size_t size);

/* Takes and drops a hold. Holds are counted and belong to the handle, not to a thread. EINVAL for
 * a hold on anything but a live collected object, and for a release with no hold. */
int shm_hold(shm_heap *heap, shm_ref ref);
int shm_release(shm_heap *heap, shm_ref ref);

/* Opens and closes a section, within which this thread may use borrowed references. Sections nest.
 * Keep them short, because a collection cannot finish marking until every section that was open
 * when it began has closed. EINVAL for a leave with no enter. */
int shm_enter(shm_heap *heap);
int shm_leave(shm_heap *heap);

/* How many reference words the object has; 0 also for anything that is not a collected object. */
size_t shm_nrefs(shm_heap *heap, shm_ref object);

/* Reads a reference word; the result is borrowed. A null word gives 0 and leaves errno alone.
 * EINVAL if `object` is not a collected object or `index` is past its references. */
shm_ref shm_load(shm_heap *heap, shm_ref object, size_t index);

/* Writes a reference word, inside a section or outside. `value` is 0 or a live object of any
 * lifetime; anything else is EINVAL. */
int shm_store(shm_heap *heap, shm_ref object, size_t index, shm_ref value);

/* As shm_store, if the word equals `expected`. EAGAIN otherwise. */
int shm_cas(shm_heap *heap, shm_ref object, size_t index, shm_ref expected, shm_ref desired);

/* When `object` becomes unreachable, the broker sends it on `chan`, once, instead of freeing it.
 * Until then the finalizer keeps the channel alive. A `chan` of 0 cancels, and so does closing the
 * channel. */
int shm_set_finalizer(shm_heap *heap, shm_ref object, shm_ref chan);

/* Returns once what was unreachable at the call is free, but for a few spans if a process is
 * stopped with their lock. EDEADLK inside a section. ENOTCONN if no broker runs. ETIMEDOUT if an
 * open section or a stopped broker holds it up for 10 seconds. */
int shm_collect(shm_heap *heap);

/* The bytes of collected objects that the latest collection found reachable; 0 before the first.
 * It costs one load. */
uint64_t shm_reachable_bytes(shm_heap *heap);

/* ---- Channels: bounded many-to-many queues of references ---- */

#define SHM_CHAN_MAX_CAPACITY ((size_t)1 << 28)

/* Makes a channel, itself collected and held. EINVAL unless 1 <= capacity <= the maximum. */
shm_ref shm_chan_new(shm_heap *heap, size_t capacity);

/* Sends a live object of any lifetime. The sender keeps its own hold. ETIMEDOUT; EPIPE once the
 * channel is closed. */
int shm_chan_send(shm_heap *heap, shm_ref chan, shm_ref ref, int timeout);

/* Receives the oldest message. A collected object arrives held. ETIMEDOUT; EPIPE once the channel
 * is closed and empty. */
shm_ref shm_chan_recv(shm_heap *heap, shm_ref chan, int timeout);

/* Undoes a receive: `ref` comes before any message that was sent, even if the channel is full or
 * closed. The caller keeps its hold. Up to seven such messages wait, in no order; then EAGAIN. */
int shm_chan_put_back(shm_heap *heap, shm_ref chan, shm_ref ref);

enum shm_chan_event { SHM_CHAN_MESSAGE, SHM_CHAN_ROOM };

/* Waits until the channel has a message, or room for one, or is closed. It takes nothing, so a
 * thread can wait on behalf of an event loop. Another process may be quicker. ETIMEDOUT. */
int shm_chan_wait(shm_heap *heap, shm_ref chan, enum shm_chan_event event, int timeout);

/* How many messages are waiting. */
int64_t shm_chan_length(shm_heap *heap, shm_ref chan);

/* Closes a channel and wakes every waiter. Closing it again does nothing. */
int shm_chan_close(shm_heap *heap, shm_ref chan);

/* ---- Regions: their objects live until the region is freed or its process dies ---- */

shm_region *shm_region_new(shm_heap *heap);

/* Allocates `size` bytes, aligned to 16 and not zeroed. One thread at a time may allocate from a
 * region; every process can read and write its objects. EINVAL for a region inherited by fork. */
shm_ref shm_region_alloc(shm_region *region, size_t size);

/* Frees the region and all its objects. NULL does nothing. In a fork child it frees only the
 * inherited handle. shm_detach frees the regions that are left. */
int shm_region_free(shm_region *region);

/* ---- Statistics and control ---- */

/* Later versions add fields at the end. Figures are exact while the heap is quiet. */
struct shm_stats {
    uint64_t limit_bytes;    /* what spans and the allocator's records together may take */
    uint64_t resident_bytes; /* memory that the kernel holds for the heap */
    uint64_t live_bytes;     /* usable bytes of users' objects */
    uint64_t live_objects;
    uint64_t cached_bytes;   /* free memory that threads and regions keep */
    uint64_t free_bytes;     /* the limit, less live, cached and overhead bytes */
    uint64_t overhead_bytes; /* the allocator's records, and the unusable tails of spans */
    uint64_t span_bytes;     /* pages that hold objects or free slots */
    uint64_t returned_bytes; /* free pages, once used, that the kernel has been given back */
    uint64_t bad_frees;
    uint64_t clients; /* writable attachments, not counting the broker */
    uint64_t roots;
    uint64_t collections;
    uint64_t recoveries; /* locks taken over, dead clients reaped and brokers replaced */
};

/* Fills the first `size` bytes of `stats`; pass sizeof(struct shm_stats). Fields that this version
 * does not know are zeroed. It takes no lock, and time in proportion to the heap. */
#pragma GCC diagnostic push
#pragma GCC diagnostic ignored "-Wshadow" /* named like its struct, as stat is */
int shm_stats(shm_heap *heap, struct shm_stats *stats, size_t size);
#pragma GCC diagnostic pop

/* Has the broker give every free page back to the kernel, except those that shm_lock_memory keeps,
 * and waits for it. Fails as shm_collect does when the broker is missing or held up. */
int shm_trim(shm_heap *heap);

/* Sets the limit. ERANGE below 1 MiB or above the capacity that the heap was made with. EBUSY
 * below what is in use. */
int shm_set_limit(shm_heap *heap, uint64_t bytes);

/* Prefaults the heap up to its present limit and locks it in memory, so that this process takes no
 * page faults there. Its records and tables add about 8%. The broker returns none of it until this
 * handle is detached or the process ends. Call it again after raising the limit, and in a fork
 * child. ENOMEM if RLIMIT_MEMLOCK or the host has too little room, or if a stopped process has
 * kept one of the heap's locks for 2 s; EPERM if that limit is 0. */
int shm_lock_memory(shm_heap *heap);

/* A collection starts when collected objects have grown by `percent` since the last one (default
 * 100), and a few seconds after any reference is dropped. Objects of 2 MiB or more may grow by an
 * eighth of that, or by 128 MiB if that is more, and then shm_new waits for a running collector.
 * With a negative value, one starts only when collected objects have taken half of the room that
 * was left, when a call finds the heap full, when a client dies, or on shm_collect. */
int shm_set_gc_percent(shm_heap *heap, int percent);

/* Offers the heap to a new shmd that is waiting for it, and succeeds if a broker then serves it.
 * Busy clients do this by themselves. ENOTCONN if there is no broker to take it. */
int shm_reconnect(shm_heap *heap);

#pragma GCC visibility pop

#ifdef __cplusplus
}
#endif

#endif
