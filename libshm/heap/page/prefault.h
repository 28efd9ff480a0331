/* Prefaulting: making fresh pages resident before they are touched, with huge pages or small ones.
 *
 * A huge page is usually several times cheaper than its small pages. But the kernel may have to
 * compact memory for it, and a hypervisor that takes back free 2 MiB blocks has to find one again.
 * So every prefault is timed, and the heap uses the size that has lately been cheaper. The other
 * size gets a trial now and then, the more seldom the worse it did.
 *
 * The costs are hints in the header, which all clients update with no lock. A lost update, or any
 * value at all, only makes the choice worse for a while. */
#ifndef SHM_HEAP_PAGE_PREFAULT_H
#define SHM_HEAP_PAGE_PREFAULT_H

#include "heap/page/pagealloc.h"

/* Small pages are prefaulted this many at a time, which a core's own cache can hold. */
enum { PREFAULT_BATCH_PAGES = 32 };

/* A huge_page_limit that asks for huge pages whatever they cost. */
#define ALWAYS_HUGE UINT64_MAX

/* False if pages are best left to their first touch: in a backing file each would be written to
 * disk, and under strict overcommit the kernel has allocated them already. */
bool prefault_is_possible(const struct heap *heap);

/* Whether the next aligned 2 MiB that is prefaulted will be a huge page. */
bool prefault_wants_huge(const struct heap *heap);

/* Makes clean pages of objects resident. Contents are kept, so others may be using them by now. The
 * caller holds no lock. Where the kernel refuses, the pages are left to their first touch. */
void prefault_run(struct heap *heap, struct page_run run);

#endif
