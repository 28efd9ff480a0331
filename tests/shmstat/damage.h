/* Plants damage in a sample heap, and requires that shmstat --check finds it. */
#ifndef TESTS_SHMSTAT_DAMAGE_H
#define TESTS_SHMSTAT_DAMAGE_H

#include "heap/span/object.h"
#include "inspect/verify.h"
#include "tests/support/sample_heap.h"

enum { NO_SUCH_CLIENT = CLIENT_SLOTS + 77 };

extern struct sample_heap sample;
extern struct heap *heap;
extern struct heap_header *header;
extern struct shard *shard; /* the only one that has been used */

/* Makes the heap, and sets the variables above. */
void begin(void);

/* A poke lasts until the next check of one of the kinds below has ended. */
void poke(void *place, size_t width, uint64_t value);
#define POKE(field, value) poke((void *)&(field), sizeof(field), (uint64_t)(value))
void flip(uint64_t *bitmap, uint32_t bit);

/* The pokes make a state that a stopped process could leave. */
void require_tolerated(enum verify_mode mode);

/* The check fails with these words, and passes once the pokes are taken back. */
void require_found_with(const char *flags, const char *words);
#define FOUND(...) require_found_with("", text_of(__VA_ARGS__))
#define FOUND_ONLY_IF_STRICT(...)                                                                  \
    (require_sound(VERIFY_USUAL), require_found_with("--strict", text_of(__VA_ARGS__)))

/* Leaves the pokes in place. */
void require_sound(enum verify_mode mode);

unsigned id_of(shm_ref ref);
unsigned page_of(shm_ref ref);
struct object object_at(shm_ref ref);

/* Takes more holds than a client has first cells for. */
void hold_a_page(void);

#endif
