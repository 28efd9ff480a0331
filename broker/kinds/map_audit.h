/* The audit of maps: freeing the parts that no live map leads to.
 *
 * Threads free the parts that they unlink, so it runs only when a map has become garbage, or a
 * thread has died with a pin. It comes after marking and before the sweep frees the map's header.
 * It relies only on slot bytes and on the start of each part, so a successor just begins again. */
#ifndef SHM_BROKER_KINDS_MAP_AUDIT_H
#define SHM_BROKER_KINDS_MAP_AUDIT_H

#include "heap/base/heap.h"

/* It is zeroed for each cycle. */
struct map_audit {
    enum { AUDIT_BEGIN, AUDIT_MAPS, AUDIT_PARTS } stage;
    uint32_t span;     /* the next to look at */
    uint32_t requests; /* maps.audits_wanted, as far as this audit meets it */
    bool is_due;
    bool checks_links; /* otherwise it looks only for the parts of dead maps */
    bool is_incomplete;
};

/* Does a few milliseconds of the audit. True once it is over. */
bool map_audit_step(struct map_audit *audit, struct heap *heap);

#endif
