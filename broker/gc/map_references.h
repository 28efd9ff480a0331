/* The references in a map's values, for the marker.
 *
 * The marker walks the map as any reader does. It meets every entry that stays linked meanwhile,
 * and the write barrier shades the reference of each that comes or goes. */
#ifndef SHM_BROKER_GC_MAP_REFERENCES_H
#define SHM_BROKER_GC_MAP_REFERENCES_H

#include "heap/map/layout.h"

struct heap;

struct map_references {
    uint32_t count;
    uint32_t next_path; /* MAP_PATHS once there are no more */
    uint64_t refs[MAP_MOST_CELLS];
};

/* Lists those in the segment that `path` leads to. */
void map_list_references(struct heap *heap, uint64_t map, uint32_t path,
                         struct map_references *found);

#endif
