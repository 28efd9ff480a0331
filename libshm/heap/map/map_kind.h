/* Maps, as the marker and the reaper see them. */
#ifndef SHM_HEAP_MAP_MAP_KIND_H
#define SHM_HEAP_MAP_MAP_KIND_H

#include "heap/base/kind.h"

extern const struct kind map_kind;

#endif
