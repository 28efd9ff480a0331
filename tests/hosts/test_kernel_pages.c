/* The scavenger where the kernel's pages are larger than the heap's, where the host makes huge
 * pages unasked, and where holes cannot be punched. `make check-kernels` has real kernels of the
 * first kind. */
#include "broker/upkeep/scavenge.h"
#include "heap/page/pagealloc.h"
#include "heap/span/mcentral.h"
#include "heap/span/mheap.h"
#include "tests/hosts/memory.h"
#include "tests/support/bare_heap.h"
#include "tests/support/objects.h"

#include <sys/auxv.h>

enum { SPANS = 40, SPAN_PAGES = 5 };

static int pretended_page_bytes;
static struct heap bare;

/* Replaces libc's. */
int getpagesize(void)
{
    return (int)max_u32((uint32_t)pretended_page_bytes, (uint32_t)getauxval(AT_PAGESZ));
}

static uint32_t written_span(void)
{
    uint32_t id = bare_span(&bare, 0, SPAN_PAGES);
    require(id);
    memset(bare.base + bare.spans[id].start, 1, SPAN_PAGES * PAGE_BYTES);
    return id;
}

static void scavenge(void)
{
    require(scavenge_chunk(&bare, &bare.objects, bare.objects.first, SCAVENGE_ALL));
}

/* A kernel page with a live part is left exactly as it was, and any other is returned whole. */
static void require_whole_kernel_pages_returned(void)
{
    const struct pagealloc *space = &bare.objects;
    uint32_t unit = (uint32_t)getpagesize() / PAGE_BYTES;
    for (uint32_t page = space->first; page < space->first + SPANS * SPAN_PAGES; page++) {
        bool returned = pagealloc_all_free(space, page - page % unit, unit);
        require_eq(pagealloc_any_dirty(space, page, 1), !returned);
        require_eq(mem_any_ready(bare.fd, page * PAGE_BYTES, PAGE_BYTES), !returned);
        require(returned || bare.base[page * PAGE_BYTES] == 1);
    }
}

START_TEST(only_whole_kernel_pages_are_returned_and_none_is_left_behind)
{
    for (pretended_page_bytes = 16 << 10; pretended_page_bytes <= 64 << 10;
         pretended_page_bytes *= 4) {
        uint32_t ids[SPANS];
        bare_heap_open(&bare, 16 * MIB);
        for (int i = 0; i < SPANS; i++)
            ids[i] = written_span();
        for (int first = 0; first < 3; first++) {
            for (int i = first; i < SPANS; i += 3)
                mspan_discard(&bare, ids[i]);
            scavenge();
            require_whole_kernel_pages_returned();
        }
        require(!mem_any_ready(bare.fd, OBJECTS_OFFSET, bare.capacity));
        heap_close(&bare);
    }
}
END_TEST

START_TEST(the_clean_rest_of_a_huge_page_is_returned_with_its_dirty_part)
{
    bare_heap_open(&bare, 16 * MIB);
    uint32_t id = written_span();
    memset(bare.base + OBJECTS_OFFSET, 0, HUGE_PAGE_BYTES);
    mspan_discard(&bare, id);
    for (int pass = 0; pass < 2; pass++)
        require(scavenge_chunk(&bare, &bare.objects, bare.objects.first, SCAVENGE_IDLE));
    require(!mem_any_ready(bare.fd, OBJECTS_OFFSET, bare.capacity));
}
END_TEST

START_TEST(where_holes_cannot_be_punched_calloc_still_gives_zeroes)
{
    refuse_fallocate(EOPNOTSUPP);
    shm_heap *heap = heap_start("16M");
    for (uint64_t round = 0; round < 3; round++) {
        shm_ref ref = require_ref(shm_calloc(heap, 1, 6 * MIB));
        require(is_zeroed(heap, ref, 6 * MIB));
        stamp(heap, ref, 6 * MIB, round);
        require_ok(shm_free(heap, ref));
        require_ok(shm_trim(heap));
        require_eq(stats_of(heap).returned_bytes, 0);
    }
    require_heap_empty(heap);
}
END_TEST

int main(void)
{
    return RUN_TESTS("kernel pages", only_whole_kernel_pages_are_returned_and_none_is_left_behind,
                     the_clean_rest_of_a_huge_page_is_returned_with_its_dirty_part,
                     where_holes_cannot_be_punched_calloc_still_gives_zeroes);
}
