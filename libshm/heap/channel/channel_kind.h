/* Channels, as the marker sees them. */
#ifndef SHM_HEAP_CHANNEL_CHANNEL_KIND_H
#define SHM_HEAP_CHANNEL_CHANNEL_KIND_H

#include "heap/base/kind.h"

extern const struct kind channel_kind;

#endif
