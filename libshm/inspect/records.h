/* Looking records up through the mirror, for the checks of everything that owns one. */
#ifndef SHM_INSPECT_RECORDS_H
#define SHM_INSPECT_RECORDS_H

#include "inspect/examine.h"

/* True for the kinds of record that take whole pages. */
bool is_whole_pages(uint32_t kind);

/* True for the kinds of record that share pages. */
bool is_cut_up(uint32_t kind);

/* True for a page that is cut into records. */
bool is_divided(const struct record_page *page);

/* A page's descriptor, fetched. A page out of bounds reads as unused. */
const struct record_page *descriptor_of(struct verifier *verifier, uint32_t page);

/* True if a record that is in use begins `unit` units into the page. */
bool starts_record(const struct record_page *page, uint32_t unit);

/* The record, fetched; or NULL unless it is allocated, of this kind, and has room for `bytes`. */
void *allocated_record(struct verifier *verifier, uint32_t record, enum record_kind kind,
                       uint64_t bytes);

#define CLAIMED UINT32_MAX /* by something other than a span */

#endif
