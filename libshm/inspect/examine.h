/* What the parts of the verifier share.
 *
 * A check looks at one item through the mirror, and returns true if it is sound. It may be shown
 * blocks from different moments, or an item that has ceased to exist. It must then stay in bounds,
 * but it may give the wrong answer. Real damage does not go away, so `examine` accepts a check that
 * passes once, and repeats one that fails on freshly read blocks. */
#ifndef SHM_INSPECT_EXAMINE_H
#define SHM_INSPECT_EXAMINE_H

#include <inttypes.h>

#include "inspect/mirror.h"
#include "inspect/verdict.h"

enum { WINDOW_BYTES = 16 << 10 };

/* Some of the users' memory. It is kept out of the mirror, which would otherwise copy the heap. */
struct window {
    uint64_t offset;
    uint32_t generation;
    uint64_t words[WINDOW_BYTES / sizeof(uint64_t)];
};

struct verifier {
    struct mirror mirror;
    struct heap *heap; /* the mirror's */
    const struct heap *live;
    bool strict;
    struct verdict *verdict;

    const struct pagealloc *space; /* the one that checks of pages look at */
    enum table_id table;           /* the one that checks of cells look at */
    uint32_t next_page;            /* where a walk over pages goes on; set by each check */
    uint32_t *claims;              /* per record: 0, or who has been seen to own it */
    struct window window;
    bool objects_are_logged; /* a transaction that allocates or frees has been seen */

    uint64_t patience; /* nanoseconds that are left for repeating checks */
    char fault[VERIFY_TEXT_BYTES];
};

typedef bool (*check_function)(struct verifier *verifier, uint64_t item);

/* Runs a check until it passes, fails for certain, or has used up its time; and records which.
 * The mirror may be a new generation afterwards. */
void examine(struct verifier *verifier, check_function check, uint64_t item);

/* Examines the items from 0 up to `end`. */
void examine_below(struct verifier *verifier, check_function check, uint64_t end);

static inline bool verifier_has_had_enough(const struct verifier *verifier)
{
    return verifier->verdict->damage.count == VERIFY_MAX_FINDINGS;
}

/* Says what is wrong, beginning with where, and returns false. Include the values that were read,
 * because `examine` tells damage from change by whether the sentence stays the same. */
__attribute__((cold, format(printf, 2, 3))) bool fault(struct verifier *verifier,
                                                       const char *format, ...);

static inline const char *space_name(const struct pagealloc *space)
{
    return space->id == SPACE_OBJECTS ? "object" : "record";
}

#define LOOK(verifier, place) FETCH(&(verifier)->mirror, place)

/* ---- verify_header.c ---- */

void verify_header(struct verifier *verifier);

/* True if some client has had this id, or could have. */
bool client_id_is_possible(struct verifier *verifier, uint32_t id);

/* True if the client has left, or has died and not yet been retired. */
bool client_is_gone(struct verifier *verifier, uint32_t id);

/* ---- verify_locks.c ---- */

void verify_locks(struct verifier *verifier);

/* True if someone is in a shard_tx, for which a sweep may have had to leave something out. */
bool any_shard_is_held(const struct verifier *verifier);

/* ---- verify_pages.c ---- */

void verify_pages(struct verifier *verifier);

/* Checks that a run of pages is taken. `owner` begins the sentence. */
bool check_run_is_taken(struct verifier *verifier, const struct pagealloc *space, uint32_t first,
                        uint32_t count, const char *owner, uint32_t number);

/* ---- verify_spans.c ---- */

void verify_spans(struct verifier *verifier);

/* Claims the slot bytes of every span. */
void claim_records_of_spans(struct verifier *verifier);

/* ---- verify_objects.c ---- */

/* Checks a span's slot bytes, and each of its objects by its kind. */
bool check_objects(struct verifier *verifier, const struct span_view *view);

/* ---- verify_references.c ---- */

/* A word of the users' memory, through the window. */
uint64_t word_at(struct verifier *verifier, uint64_t offset);

/* True if some thread has this in a hazard. */
bool is_hazard(struct verifier *verifier, shm_ref ref);

/* What is wrong with a reference that the collector follows, or NULL. */
const char *reference_fault(struct verifier *verifier, shm_ref ref);
const char *field_fault(struct verifier *verifier, uint8_t slot, shm_ref ref);

bool may_be_abandoned(struct verifier *verifier, shm_ref ref, uint8_t slot, uint64_t size);
bool check_references(struct verifier *verifier, shm_ref object, uint8_t slot, uint64_t nrefs);

/* ---- verify_tables.c ---- */

void verify_tables(struct verifier *verifier);

/* Claims the cells and the entries of every table, and what threads have pinned. */
void claim_records_of_tables(struct verifier *verifier);

/* Checks what a sweep needs in order to free an entry that is in no table. */
bool check_loose_entry(struct verifier *verifier, uint32_t record);

/* ---- verify_kinds.c ---- */

/* Each is optional. */
struct kind_checks {
    /* Why this span cannot have such an object, or NULL. */
    const char *(*span_fault)(const struct span_view *view);
    /* Checks a live object, as part of the check of its span, in place of its reference words. */
    bool (*check)(struct verifier *verifier, shm_ref ref, uint8_t slot, uint64_t size);
    /* Runs once, for objects that are too big for one check. */
    void (*verify_all)(struct verifier *verifier);
};

extern const struct kind_checks channel_checks, map_checks;

/* NULL for a code that no kind has. */
const struct kind_checks *kind_checks_of(uint8_t collected_slot);
void verify_kinds(struct verifier *verifier);

/* ---- verify_holds.c ---- */

void verify_first_holds(struct verifier *verifier);
bool check_page_of_holds(struct verifier *verifier, uint32_t number, uint32_t client);

/* ---- verify_mutexes.c ---- */

bool check_mutex_record(struct verifier *verifier, uint64_t item);

/* For a manual object with a bit of SLOT_IN_TRANSACTION. */
bool check_transaction_mark(struct verifier *verifier, const struct span_view *view,
                            uint32_t index);

/* ---- verify_records.c ---- */

/* Runs `verify_owners`, whose checks claim records, and then looks for records with no owner. */
int verify_records(struct verifier *verifier, void (*verify_owners)(struct verifier *verifier));

#endif
