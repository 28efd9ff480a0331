/* The world of one trial: a new, tiny heap that no shmd serves, the survivor's handle, which a
 * victim inherits, and a ledger of the objects that must come through the kill. */
#ifndef TESTS_CRASH_WORLD_H
#define TESTS_CRASH_WORLD_H

#include "heap/base/heap.h"
#include "tests/support/support.h"

/* Every slot of a span adds kill points to a sweep, so even the small size is not very small. */
enum {
    TINY = 4,
    SMALL = 384,
    MEDIUM = 4096, /* few to a span */
    LARGE = 40 << 10,
    UNCACHED = 2 << 20, /* too large for a thread to keep */
    LEDGER_ENTRIES = 256,
};

/* An object that carries a stamp, which depends on its reference. */
struct entry {
    shm_ref ref; /* 0 once it is struck out */
    size_t size;
    size_t nrefs;
    enum shm_lifetime lifetime;
    bool doomed; /* the victim was about to free it, so it may be gone */
};

/* Shared by the survivor and its victims. The fields after `entries` are for scenarios. */
struct ledger {
    size_t count;
    struct entry entries[LEDGER_ENTRIES];
    shm_ref chan, first, second;
    pid_t child;
    shm_ref made;           /* by the traced call */
    volatile bool won;      /* the traced compare-and-swap did */
    volatile bool returned; /* the traced call did */
};

struct world {
    shm_heap *heap;
    struct heap view; /* a second mapping, for the verifier and whoever is the broker */
    struct ledger *ledger;
    bool ask_shmd; /* shm_attach also talks to a real shmd, and then ignores its heap */
};

extern struct world world;

void world_create(uint64_t limit);

/* In a victim: makes every run take the same path, however long it takes. */
void world_freeze(void);

/* Gives this thread its cache, and keeps the profiler from sampling it. */
void warm_up(void);

/* Makes the profiler sample this thread's next small allocation. */
void sample_next(void);

/* Moves the wall clock on. It otherwise stands still. */
void world_pass_time(uint64_t milliseconds);

/* Stamps a live object and enters it in the ledger. */
shm_ref enter(shm_ref ref, size_t size, size_t nrefs);

/* These allocate too. A collected object arrives held, and must be made reachable. */
shm_ref keep(size_t size);
shm_ref keep_collected(size_t size, size_t nrefs);
shm_ref keep_zeroed(size_t size);

/* Keeps a collected object under a root of its own, and not held. */
shm_ref keep_rooted(size_t size, size_t nrefs);

/* Takes as many holds as fit beside a client's slot, so that the next one needs a page. */
void fill_the_first_holds(void);

/* Gives up a hold. */
shm_ref released(shm_ref ref);

/* The entry after `entry`, or after NULL the first, that is not struck out. NULL at the end. */
struct entry *next_entry(struct entry *entry);

struct entry *entry_of(shm_ref ref);
shm_ref doom(shm_ref ref);
shm_ref strike_out(shm_ref ref);

/* The object is live and has its stamp. */
void require_intact(const struct entry *entry);

#endif
