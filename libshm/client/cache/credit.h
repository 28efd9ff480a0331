/* The prefault credit: how much fresh memory a thread prefaults.
 *
 * Prefaulting is quicker than page faults, and wastes whatever the program does not go on to touch.
 * Spans of small objects are taken to be used. A large object may be a reservation that stays
 * mostly untouched, so prefaulting it is a guess, which is paid for from the thread's credit.
 *
 * The credit earns an eighth of the fresh memory that the thread is known to have used. Each time
 * that it needs fresh memory for a large object, the thread samples the previous one, its probe.
 * The part that has been written counts as used, and its price is refunded. So wrong guesses add at
 * most an eighth to the program's memory, and a program that fills its objects has them all
 * prefaulted after the first few. All of this is private to the thread. */
#ifndef SHM_CLIENT_CACHE_CREDIT_H
#define SHM_CLIENT_CACHE_CREDIT_H

#include "heap/span/mheap.h"

struct prefault_credit {
    int64_t bytes;         /* that may be prefaulted on a guess; negative in debt */
    struct page_run probe; /* the fresh part of the latest large object; its end is 0 if none */
    uint32_t paid_end;     /* the probe was prefaulted up to this page, which may lie beyond it */
    uint32_t phase;        /* where the latest sample lay in its probe, as a fraction of 2^32 */
    struct page_run ahead; /* the free pages that it prefaulted beyond its latest growth */
};

/* Pages that are about to be taken, of which some are fresh. */
struct growth {
    uint32_t npages;
    uint32_t certain; /* how many leading ones the program is sure to use */
};

/* Decides how much of them, and beyond them, to prefault. */
struct prefault_plan credit_plan(struct prefault_credit *credit, const struct heap *heap,
                                 struct growth growth);

/* Accounts for the pages, which were taken at `page`, and for the run that is being prefaulted. */
void credit_spend(struct prefault_credit *credit, const struct heap *heap, struct growth growth,
                  uint32_t page, struct page_run fresh);

#endif
