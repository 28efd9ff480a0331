/* The hash of root names and of the header's identity. It is part of the format. */
#ifndef SHM_HEAP_BASE_HASH_H
#define SHM_HEAP_BASE_HASH_H

#include <stddef.h>
#include <stdint.h>

/* 64-bit FNV-1a, with its high half folded into the low one, which tables index by. */
static inline uint64_t hash_bytes(const char *bytes, size_t length)
{
    uint64_t hash = 0xcbf29ce484222325;
    for (size_t i = 0; i < length; i++)
        hash = (hash ^ (unsigned char)bytes[i]) * 0x100000001b3;
    return hash ^ hash >> 32;
}

#endif
