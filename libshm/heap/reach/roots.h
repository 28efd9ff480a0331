/* Roots: a table from names to references, some of which expire: at a time, or when the client that
 * owns them leaves. */
#ifndef SHM_HEAP_REACH_ROOTS_H
#define SHM_HEAP_REACH_ROOTS_H

#include <shm/shm.h>

#include "heap/table/table.h"

/* A private copy of a root. */
struct root_copy {
    const char *name;
    uint64_t value;
    uint64_t expiry; /* a time, an owner or 0: see TABLE_ROOTS */
    bool expired;
};

/* The client that a root with this expiry ends with, or 0. */
static inline uint32_t root_owner(uint64_t expiry)
{
    return expiry < FIRST_EXPIRY_TIME ? (uint32_t)expiry : 0;
}

bool root_has_expired(const struct heap *heap, uint64_t expiry);

/* The value of a root, or 0 if it is absent or has expired. Names have 1 to 255 bytes. */
shm_ref roots_get(const struct heap *heap, const char *name);

/* Visits every root, expired ones too. False if the table was replaced meanwhile: some may then
 * have been missed, and the caller starts again. */
bool roots_each(const struct heap *heap, void (*visit)(const struct root_copy *root, void *context),
                void *context);

/* The same from a cursor. */
bool roots_scan(const struct heap *heap, struct table_cursor *cursor,
                void (*visit)(const struct root_copy *root, void *context), void *context);

struct root_change {
    const char *name;
    bool conditional; /* only if the value is `expected` */
    shm_ref expected;
    shm_ref desired; /* 0 removes */
    uint64_t expiry;
    shm_ref previous; /* out */
};

enum root_result { ROOT_CHANGED, ROOT_MISMATCH, ROOT_NOT_LIVE, ROOT_NO_MEMORY };

/* It runs the write barrier, with the hazards of the caller's slot, `thread`. */
enum root_result roots_change(struct heap *heap, uint32_t thread, struct root_change *change);

/* Has the broker look for expired roots once the heap's clock has reached `expires_at`. */
void roots_ask_for_pass(struct heap *heap, uint64_t expires_at);

/* Has it look soon. */
void roots_recheck_expiry(struct heap *heap);

#endif
