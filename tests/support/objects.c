/* Objects with contents that can be checked, and workloads made of them. */
#include "tests/support/objects.h"

enum { CHURN_SLOTS = 64, CHURN_LARGEST = 64 * KIB, WORD_BITS = 64 };

static uint64_t first_word(uint64_t tag)
{
    return random_next(&(struct random){tag});
}

/* An odd step that changes every byte of the word. */
static const uint64_t WORD_STEP = 0x0103050709110d13;

void stamp(shm_heap *heap, shm_ref ref, size_t size, uint64_t tag)
{
    char *bytes = shm_ptr(heap, ref);
    uint64_t word = first_word(tag);
    for (; size >= sizeof word; size -= sizeof word, bytes += sizeof word, word += WORD_STEP)
        memcpy(bytes, &word, sizeof word);
    memcpy(bytes, &word, size);
}

bool has_stamp(shm_heap *heap, shm_ref ref, size_t size, uint64_t tag)
{
    const char *bytes = shm_ptr(heap, ref);
    uint64_t word = first_word(tag);
    for (; size >= sizeof word; size -= sizeof word, bytes += sizeof word, word += WORD_STEP) {
        uint64_t found;
        memcpy(&found, bytes, sizeof found);
        if (found != word)
            return false;
    }
    return memcmp(bytes, &word, size) == 0;
}

bool is_zeroed(shm_heap *heap, shm_ref ref, size_t size)
{
    const char *bytes = shm_ptr(heap, ref);
    return size == 0 || (bytes[0] == 0 && memcmp(bytes, bytes + 1, size - 1) == 0);
}

shm_ref stamped_alloc(shm_heap *heap, size_t size, uint64_t tag)
{
    shm_ref ref = require_ref(shm_alloc(heap, size));
    stamp(heap, ref, size, tag);
    return ref;
}

shm_ref stamped_new(shm_heap *heap, size_t size, uint64_t tag)
{
    shm_ref ref = require_ref(shm_new(heap, size, 0));
    stamp(heap, ref, size, tag);
    return ref;
}

struct chain chain_alloc(shm_heap *heap, size_t size, size_t most)
{
    struct chain chain = {0};
    for (; chain.length < most; chain.length++) {
        shm_ref ref = shm_alloc(heap, size);
        if (!ref) {
            require_msg(errno == ENOMEM, "shm_alloc(%zu): %s", size, shm_last_error());
            break;
        }
        *words_of(heap, ref) = chain.head;
        chain.head = ref;
    }
    return chain;
}

void chain_free(shm_heap *heap, shm_ref head)
{
    while (head) {
        shm_ref next = *words_of(heap, head);
        require_ok(shm_free(heap, head));
        head = next;
    }
}

void fill_to_the_limit(shm_heap *heap)
{
    shm_ref chain = chain_alloc(heap, KIB, SIZE_MAX).head;
    for (size_t i = 0; shm_root_set(heap, text_of("%0200zu", i), chain) == 0; i++)
        continue;
    require_eq(errno, ENOMEM);
}

size_t random_size(struct random *random, size_t largest)
{
    unsigned bits = (unsigned)(WORD_BITS - __builtin_clzll(largest));
    size_t bound = (size_t)2 << random_below(random, bits);
    return random_below(random, bound <= largest ? bound : largest + 1);
}

void churn(shm_heap *heap, uint64_t stream, size_t count)
{
    struct random random = random_stream(stream);
    struct {
        shm_ref ref;
        size_t size;
        uint64_t tag;
    } slots[CHURN_SLOTS] = {0};

    for (size_t step = 0; step < count + CHURN_SLOTS; step++) {
        size_t at = step < count ? random_below(&random, CHURN_SLOTS) : step - count;
        require(!slots[at].ref || has_stamp(heap, slots[at].ref, slots[at].size, slots[at].tag));
        require_ok(shm_free(heap, slots[at].ref));
        if (step < count) {
            slots[at].size = random_size(&random, CHURN_LARGEST);
            slots[at].tag = random_next(&random);
            slots[at].ref = stamped_alloc(heap, slots[at].size, slots[at].tag);
        }
    }
}

uint64_t live_after_collection(shm_heap *heap)
{
    require_ok(shm_collect(heap));
    return stats_of(heap).live_objects;
}

void wait_for_clients(shm_heap *heap, uint64_t count)
{
    WAIT_UNTIL(stats_of(heap).clients == count);
}

void require_heap_empty(shm_heap *heap)
{
    struct shm_stats stats = stats_of(heap);
    require_eq(stats.live_objects, 0);
    require_eq(stats.live_bytes, 0);
    require_eq(stats.bad_frees, 0);
    require_heap_sound();
}
