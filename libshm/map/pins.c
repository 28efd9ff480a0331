/* Pinning the parts of a map. */
#include "map/pins.h"

void part_free_or_pass(struct map *map, shm_ref ref)
{
    struct heap *heap = map->heap;
    for (uint32_t slot = 0, count = heap_thread_count(heap); slot < count; slot++) {
        _Atomic uint64_t *word = heap_map_pin(heap, slot);
        for (uint64_t pin = atomic_load(word); pin_ref(pin) == ref && slot != map->thread;) {
            if (atomic_compare_exchange_strong(word, &pin, pin | MAP_PIN_PASSED)) {
                /* The audit reads the pins one by one, and could miss both this thread's and the
                 * other's. */
                atomic_fetch_add(&heap->header->maps.parts_passed, 1);
                return;
            }
        }
    }
    part_free(map, ref);
}

static void change_pin(struct map *map, uint64_t pin)
{
    _Atomic uint64_t *word = heap_map_pin(map->heap, map->thread);
    uint64_t seen = map->pin;
    while (unlikely(!atomic_compare_exchange_strong(word, &seen, pin))) {
        /* The part is this thread's to free, and stays pinned meanwhile. It may be passed back.
         */
        atomic_store(word, map->pin);
        if (seen == (map->pin | MAP_PIN_PASSED))
            part_free_or_pass(map, pin_ref(map->pin));
        seen = map->pin;
    }
    map->pin = pin;
}

void map_pin_part(struct map *map, shm_ref ref)
{
    if (pin_of(ref, map->own_path) != map->pin)
        change_pin(map, pin_of(ref, map->own_path));
}

void map_pass_pinned(struct map *map)
{
    store_release(heap_map_pin(map->heap, map->thread), map->pin | MAP_PIN_PASSED);
}

void map_unpin(struct map *map)
{
    if (map->pin)
        change_pin(map, 0);
}

bool part_is_pinned(const struct map *map, shm_ref ref)
{
    const struct heap *heap = map->heap;
    for (uint32_t slot = 0, count = heap_thread_count(heap); slot < count; slot++)
        if (slot != map->thread && pin_ref(atomic_load(heap_map_pin(heap, slot))) == ref)
            return true;
    return false;
}
