/* A private copy of a heap, filled block by block as it is looked at.
 *
 * The heap is read with pread, because reading a hole through a mapping would allocate memory for
 * it. So any offset at all is safe to look at. What has been fetched does not change until
 * mirror_forget. Blocks are fetched at different moments, so on a busy heap they need not agree
 * with each other. */
#ifndef SHM_INSPECT_MIRROR_H
#define SHM_INSPECT_MIRROR_H

#include "heap/span/object.h"

struct mirror {
    struct heap heap;     /* points into the copy. Fetch a place before reading it. */
    uint32_t *fetched_in; /* for each block, the generation that last fetched it */
    uint32_t generation;
    int error; /* errno of the first read that failed, which gave zeroes */
    uint32_t bad_undo_entries[MHEAP_SHARDS]; /* what mirror_forget could not roll back */
};

/* The mirror has a descriptor of its own, and begins as after mirror_forget. */
int mirror_open(struct mirror *mirror, struct heap *live);
void mirror_close(struct mirror *mirror);

/* Makes every block stale and fetches the header. Each open transaction of the
 * mheap is rolled back in the copy, so a stopped or dead holder leaves nothing half done. */
void mirror_forget(struct mirror *mirror);

/* Returns `place`, which lies in mirror->heap, with `bytes` there fetched. */
void *mirror_fetch(struct mirror *mirror, const volatile void *place, uint64_t bytes);
#define FETCH(mirror, place) ((__typeof__(place))mirror_fetch(mirror, place, sizeof *(place)))

/* Reads users' memory, and keeps no copy. */
void mirror_read(struct mirror *mirror, uint64_t offset, void *buffer, size_t bytes);

/* As mspan_snapshot, with the span's slot bytes fetched. */
bool mirror_span(struct mirror *mirror, uint32_t id, struct span_view *view);

/* The live span that begins at an object page, if there is one. */
bool mirror_span_at(struct mirror *mirror, uint32_t page, struct span_view *view);

/* The live span that a page of objects is part of. It takes time in proportion to that span. */
bool mirror_span_around(struct mirror *mirror, uint32_t page, struct span_view *view);

/* As object_find. */
enum shm_lifetime mirror_object(struct mirror *mirror, shm_ref ref, struct object *object);

/* Starts to bring what mirror_object will read for these refs into the processor's cache. */
void mirror_prefetch_objects(const struct mirror *mirror, const shm_ref *refs, size_t count);

/* A record within a page, fetched; or NULL unless it is allocated, of this kind and long enough. */
const void *mirror_record(struct mirror *mirror, uint32_t record, enum record_kind kind,
                          uint64_t bytes);

/* The same for a site, which must also be sound. */
const struct site *mirror_site(struct mirror *mirror, uint32_t record);

/* A page's bits. `page` is below space->end. */
bool mirror_page_is_free(struct mirror *mirror, const struct pagealloc *space, uint32_t page);
bool mirror_page_is_dirty(struct mirror *mirror, const struct pagealloc *space, uint32_t page);

/* Zeroed private memory that costs only what is touched. NULL, with the error set, on failure. */
void *sparse_table(uint64_t bytes);

#endif
