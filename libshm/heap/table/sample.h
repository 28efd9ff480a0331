/* The profiler's samples, which are specials. */
#ifndef SHM_HEAP_TABLE_SAMPLE_H
#define SHM_HEAP_TABLE_SAMPLE_H

#include "heap/table/special.h"

struct sample {
    shm_ref object;
    uint64_t bytes; /* that it stands for */
    uint32_t site;
};

/* False if there is no room for it. */
bool sample_add(struct heap *heap, uint32_t thread, const struct sample *sample);

/* False if the object still has a sample. */
bool sample_remove(struct heap *heap, uint32_t thread, shm_ref object);

/* As table_each. */
bool samples_each(const struct heap *heap,
                  void (*visit)(const struct sample *sample, void *context), void *context);

#endif
