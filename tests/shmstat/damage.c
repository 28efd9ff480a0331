/* Planting damage. */
#include "tests/shmstat/damage.h"

enum { MAX_POKES = 8 };

struct sample_heap sample;
struct heap *heap;
struct heap_header *header;
struct shard *shard;

static struct {
    void *place;
    size_t width;
    uint64_t old;
} pokes[MAX_POKES];
static size_t poke_count;

void begin(void)
{
    sample = sample_heap_still();
    heap = sample.heap;
    header = heap->header;
    shard = &header->shards[0];
}

void poke(void *place, size_t width, uint64_t value)
{
    require(place && poke_count < MAX_POKES);
    pokes[poke_count].place = place;
    pokes[poke_count].width = width;
    memcpy(&pokes[poke_count++].old, place, width);
    memcpy(place, &value, width);
}

void require_sound(enum verify_mode mode)
{
    struct verdict verdict;
    require_ok(verify_heap(heap, mode, &verdict));
    require_msg(verdict.damage.count == 0, "%s", verdict.damage.texts[0]);
    require_msg(verdict.unchecked.count == 0, "%s", verdict.unchecked.texts[0]);
}

static void take_pokes_back(void)
{
    while (poke_count > 0) {
        poke_count--;
        memcpy(pokes[poke_count].place, &pokes[poke_count].old, pokes[poke_count].width);
    }
}

void require_tolerated(enum verify_mode mode)
{
    require_sound(mode);
    take_pokes_back();
}

void require_found_with(const char *flags, const char *words)
{
    struct outcome outcome = run("shmstat --check %s --pid %d", flags, getpid());
    require_contains(outcome.out, words);
    require_eq(outcome.status, 1);
    take_pokes_back();
    require_sound(VERIFY_USUAL);
}

unsigned id_of(shm_ref ref)
{
    return (unsigned)(span_of(&sample, ref) - heap->spans);
}

unsigned page_of(shm_ref ref)
{
    return (unsigned)(ref / PAGE_BYTES);
}

void flip(uint64_t *bitmap, uint32_t bit)
{
    POKE(bitmap[bit / 64], bitmap[bit / 64] ^ (uint64_t)1 << bit % 64);
}

struct object object_at(shm_ref ref)
{
    struct object object;
    require(object_find(heap, ref, &object) != SHM_LIFETIME_NONE);
    return object;
}

void hold_a_page(void)
{
    for (int i = 0; i <= FIRST_HOLDS; i++)
        require_ref(shm_new(sample.handle, 32, 0));
}
