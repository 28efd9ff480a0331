/* Roots: a hash table from names to references.
 *
 * Readers take no lock and write nothing. Writers hold the roots' lock, and publish or remove a
 * root with one store to its cell. A writer that died between that store and allocating or freeing
 * the root's record would leak the record. So the record is named in `in_doubt` from the
 * transaction that allocates it until it is published, and from before its removal until the
 * transaction that frees it. Whoever takes the lock next frees what is in doubt, unless it is
 * published. */
#ifndef SHM_HEAP_ROOTS_H
#define SHM_HEAP_ROOTS_H

#include <shm/shm.h>

#include "heap/heap.h"

enum { ROOT_TABLE_SIZE_SHIFT = 32, ROOT_TABLE_STAMP_SHIFT = 38, ROOT_CELL_STAMP_SHIFT = 32 };

struct root_table {
    uint64_t word;           /* roots.table, as it was read */
    _Atomic uint64_t *cells; /* NULL if there are none */
    uint64_t size;
};

/* The table as it is now, within bounds. */
struct root_table roots_table(const struct heap *heap);

/* A private copy of a root. */
struct root_copy {
    uint32_t record;
    uint64_t value;
    uint64_t expires_at;
    bool expired;
    char name[SHM_ROOT_NAME_MAX + 1];
};

/* The value of a root, or 0 if it is absent or has expired. Names have 1 to 255 bytes. */
shm_ref roots_get(const struct heap *heap, const char *name);

/* Visits every root, expired ones too. False if the table was replaced meanwhile: some may then
 * have been missed, and the caller starts again. */
bool roots_each(const struct heap *heap, void (*visit)(const struct root_copy *root, void *context),
                void *context);

struct root_change {
    const char *name;
    bool conditional; /* only if the value is `expected` */
    shm_ref expected;
    shm_ref desired; /* 0 removes */
    uint64_t expires_at;
    shm_ref previous; /* out */
};

enum root_result { ROOT_CHANGED, ROOT_MISMATCH, ROOT_NO_MEMORY, ROOT_HELD_UP };

/* A client calls it inside a section, since it runs the write barrier. */
enum root_result roots_change(struct heap *heap, struct root_change *change);

/* Removes the roots that have expired, and recomputes next_expiry. False if a lock could not be had
 * or the table changed, and it must be run again. */
bool roots_expire(struct heap *heap);

/* Frees any record that a dead writer left in doubt. False if a lock could not be had. */
bool roots_settle(struct heap *heap);

#endif
