/* The kinds of collected object that have a layout of their own. The marker and the reaper know
 * them only through this table. docs/contributing.md says how to add one. */
#ifndef SHM_HEAP_KINDS_H
#define SHM_HEAP_KINDS_H

#include "heap/base/kind.h"
#include "heap/base/slots.h"

/* NULL for a plain object, and for a code that no kind has. */
const struct kind *kind_of(uint8_t collected_slot);

/* Gives up the slot of a thread that owns no span, and that may have used objects of any kind. */
void thread_end(struct heap *heap, uint32_t thread);

#endif
