/* The mirror. It is a second view of the heap whose mapping is replaced by private memory, so the
 * heap's own functions work on whatever has been fetched. */
#include "inspect/mirror.h"

#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "heap/page/pagealloc.h"
#include "heap/page/undo.h"
#include "heap/table/site.h"
#include "os/descriptor.h"
#include "os/error.h"
#include "os/mem.h"

enum { BLOCK_BYTES = 4096 };

/* With vm.overcommit_memory=2 the kernel charges anonymous memory in full, and a memfd by the page.
 */
static void *map_own_memfd(void *address, uint64_t bytes, int placement)
{
    int fd = NEW_FD(memfd_create("mirror", MFD_CLOEXEC));
    if (fd < 0)
        return MAP_FAILED;
    void *memory = ftruncate(fd, (off_t)bytes) == 0
                       ? mmap(address, bytes, PROT_READ | PROT_WRITE, MAP_SHARED | placement, fd, 0)
                       : MAP_FAILED;
    close(fd);
    return memory;
}

static void *map_private(void *address, uint64_t bytes)
{
    int placement = address ? MAP_FIXED : 0;
    int flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE | placement;
    void *memory = mem_overcommit_is_strict()
                       ? map_own_memfd(address, bytes, placement)
                       : mmap(address, bytes, PROT_READ | PROT_WRITE, flags, -1, 0);
    if (memory == MAP_FAILED) {
        error_from_errno("cannot reserve address space for a copy of the heap (check ulimit -v)");
        return NULL;
    }
    madvise(memory, bytes, MADV_NOHUGEPAGE);
    madvise(memory, bytes, MADV_DONTDUMP);
    return memory;
}

void *sparse_table(uint64_t bytes)
{
    return map_private(NULL, bytes);
}

static uint64_t generations_bytes(const struct mirror *mirror)
{
    return mirror->heap.bytes / BLOCK_BYTES * sizeof *mirror->fetched_in;
}

int mirror_open(struct mirror *mirror, struct heap *live)
{
    struct heap *heap = &mirror->heap;
    *mirror = (struct mirror){0};
    int fd = fcntl(heap_fd(live), F_DUPFD_CLOEXEC, 0);
    if (fd < 0)
        return error_from_errno("cannot get a descriptor of the heap");
    if (heap_open(heap, fd, HEAP_READ_ONLY) != 0) {
        close(fd);
        return -1;
    }
    if (map_private(heap->base, heap->bytes))
        mirror->fetched_in = sparse_table(generations_bytes(mirror));
    if (!mirror->fetched_in) {
        heap_close(heap);
        return -1;
    }
    heap->writable = true;
    mirror_forget(mirror);
    return 0;
}

void mirror_close(struct mirror *mirror)
{
    munmap(mirror->fetched_in, generations_bytes(mirror));
    heap_close(&mirror->heap);
}

void mirror_read(struct mirror *mirror, uint64_t offset, void *buffer, size_t bytes)
{
    for (size_t done = 0; done < bytes;) {
        char *rest = (char *)buffer + done;
        ssize_t got = pread(mirror->heap.fd, rest, bytes - done, (off_t)(offset + done));
        if (got > 0) {
            done += (size_t)got;
        } else if (got == 0 || errno != EINTR) {
            mirror->error = got == 0 ? ENODATA : errno;
            memset(rest, 0, bytes - done);
            return;
        }
    }
}

void *mirror_fetch(struct mirror *mirror, const volatile void *place, uint64_t bytes)
{
    char *base = mirror->heap.base;
    uint64_t offset = heap_offset_of(&mirror->heap, place);
    uint64_t end = round_up(min_u64(offset + bytes, mirror->heap.bytes), BLOCK_BYTES) / BLOCK_BYTES;
    for (uint64_t block = offset / BLOCK_BYTES; block < end; block++) {
        uint64_t first = block;
        for (; block < end && mirror->fetched_in[block] != mirror->generation; block++)
            mirror->fetched_in[block] = mirror->generation;
        if (block > first)
            mirror_read(mirror, first * BLOCK_BYTES, base + first * BLOCK_BYTES,
                        (block - first) * BLOCK_BYTES);
    }
    return base + offset;
}

/* Everything that undoing a change to these pages reads or writes. */
static void fetch_page_tables(struct mirror *mirror, const struct pagealloc *space, uint32_t first,
                              uint32_t last)
{
    for (uint32_t arena = first / ARENA_PAGES; arena <= last / ARENA_PAGES; arena++)
        FETCH(mirror, &space->arenas[arena]);
    for (uint32_t group = first / GROUP_PAGES; group <= last / GROUP_PAGES; group++) {
        FETCH(mirror, &space->group_summaries[group]);
        mirror_fetch(mirror, &space->arena_summaries[group * GROUP_ARENAS],
                     GROUP_ARENAS * sizeof *space->arena_summaries);
    }
}

static void fetch_for_undo(struct mirror *mirror, struct undo_entry entry)
{
    uint64_t offset = entry.place >> UNDO_KIND_BITS;
    uint64_t kind = entry.place & UNDO_KIND_MASK;
    uint32_t page = 0;
    const struct pagealloc *space = pagealloc_locate(&mirror->heap, offset, entry.value, &page);
    if (kind != UNDO_PAGES_TAKEN && kind != UNDO_PAGES_FREED && offset < mirror->heap.bytes)
        mirror_fetch(mirror, mirror->heap.base + offset, sizeof(uint64_t));
    else if (space)
        fetch_page_tables(mirror, space, page, page + (uint32_t)entry.value - 1);
}

static uint32_t roll_back(struct mirror *mirror, struct undo_log *log)
{
    const struct counters *counters = &mirror->heap.header->counters;
    for (uint64_t i = 0; i < min_u64(log->count, UNDO_ENTRIES); i++)
        fetch_for_undo(mirror, log->entries[i]);
    uint64_t reports = counters->damage_reports;
    undo_rollback(&mirror->heap, log);
    return (uint32_t)(counters->damage_reports - reports);
}

void mirror_forget(struct mirror *mirror)
{
    struct heap_header *header = mirror->heap.header;
    mirror->generation++;
    FETCH(mirror, header);
    for (unsigned shard = 0; shard < MHEAP_SHARDS; shard++)
        mirror->bad_undo_entries[shard] = roll_back(mirror, &header->shards[shard].undo);
}

static bool fetch_span_record(struct mirror *mirror, uint32_t id, struct span_view *view)
{
    if (id >= heap_span_count(&mirror->heap))
        return false;
    FETCH(mirror, &mirror->heap.spans[id]);
    return mspan_snapshot(&mirror->heap, id, view);
}

bool mirror_span(struct mirror *mirror, uint32_t id, struct span_view *view)
{
    if (!fetch_span_record(mirror, id, view))
        return false;
    if (view->kind != SPAN_LARGE)
        mirror_fetch(mirror, view->slots,
                     view->kind == SPAN_REGION ? REGION_BITMAP_BYTES
                                               : mspan_slot_bytes(view->span_class));
    return true;
}

bool mirror_span_at(struct mirror *mirror, uint32_t page, struct span_view *view)
{
    uint32_t id = *FETCH(mirror, &mirror->heap.page_map[page]);
    return id != 0 && fetch_span_record(mirror, id, view) && view->start == page * PAGE_BYTES;
}

bool mirror_span_around(struct mirror *mirror, uint32_t page, struct span_view *view)
{
    const struct pagealloc *space = &mirror->heap.objects;
    for (uint32_t first = page; first >= space->first; first--) {
        if (mirror_page_is_free(mirror, space, first) ||
            !mirror_page_is_dirty(mirror, space, first))
            return false;
        if (mirror_span_at(mirror, first, view))
            return page - first < view->npages;
    }
    return false;
}

enum shm_lifetime mirror_object(struct mirror *mirror, shm_ref ref, struct object *object)
{
    struct heap *heap = &mirror->heap;
    if (ref >> PAGE_SHIFT >= pagealloc_opened(&heap->objects) ||
        !mirror_span(mirror, *FETCH(mirror, &heap->page_map[ref >> PAGE_SHIFT]), &object->view))
        return SHM_LIFETIME_NONE;
    return object_find(heap, ref, object);
}

/* What the copy has of the record of a ref's span. It is only good for a guess. */
static const struct mspan *likely_span(const struct heap *heap, shm_ref ref)
{
    bool is_open = ref >> PAGE_SHIFT < pagealloc_opened(&heap->objects);
    uint32_t id = is_open ? load_relaxed(&heap->page_map[ref >> PAGE_SHIFT]) : 0;
    return &heap->spans[id < heap_span_count(heap) ? id : 0];
}

void mirror_prefetch_objects(const struct mirror *mirror, const shm_ref *refs, size_t count)
{
    const struct heap *heap = &mirror->heap;
    for (size_t i = 0; i < count; i++)
        __builtin_prefetch(likely_span(heap, refs[i]));
    for (size_t i = 0; i < count; i++) {
        const struct mspan *span = likely_span(heap, refs[i]);
        uint64_t slot = span->slots + ((refs[i] - span->start) * span->div_magic >> 32);
        __builtin_prefetch(heap->base + min_u64(slot, heap->bytes));
    }
}

const void *mirror_record(struct mirror *mirror, uint32_t record, enum record_kind kind,
                          uint64_t bytes)
{
    const void *place = record_at(&mirror->heap, record, bytes);
    if (!place)
        return NULL;
    FETCH(mirror, record_page_of(&mirror->heap, record));
    uint32_t size = record_size(&mirror->heap, record, kind);
    return size >= bytes ? mirror_fetch(mirror, place, size) : NULL;
}

const struct site *mirror_site(struct mirror *mirror, uint32_t record)
{
    const struct site *site = mirror_record(mirror, record, RECORD_SITE, sizeof *site);
    return site && site_is_sound(site, record_size(&mirror->heap, record, RECORD_SITE)) ? site
                                                                                        : NULL;
}

bool mirror_page_is_free(struct mirror *mirror, const struct pagealloc *space, uint32_t page)
{
    const uint64_t *word = &pagealloc_arena(space, page)->taken[page % ARENA_PAGES / 64];
    return !(*FETCH(mirror, word) >> page % 64 & 1);
}

bool mirror_page_is_dirty(struct mirror *mirror, const struct pagealloc *space, uint32_t page)
{
    const uint64_t *word = &pagealloc_arena(space, page)->dirty[page % ARENA_PAGES / 64];
    return *FETCH(mirror, word) >> page % 64 & 1;
}
