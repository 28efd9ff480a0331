/* Looking behind the public calls, to account for every object and page of a quiet heap. */
#ifndef TESTS_CRASH_ACCOUNTING_H
#define TESTS_CRASH_ACCOUNTING_H

#include "heap/base/heap.h"

#include <shm/shm.h>

/* Frees each manual object that `is_known` does not vouch for, and counts them. It may be NULL. */
unsigned free_strays(shm_heap *heap, bool (*is_known)(shm_ref ref));

/* Every entry and every run of cells belongs to a table. */
void require_no_table_garbage(const struct heap *heap);

/* Removes every root, collects and trims. The caller must have no hold. No page may then be in use
 * but the cells of the tables, one page of its holds, and its own sites. */
void require_no_page_lost(shm_heap *heap);

#endif
