/* The fast paths that programs compile in from <shm/inline.h>. */
#include "tests/support/objects.h"

#include <shm/inline.h>
#include <stdlib.h>

enum { KEPT = 500, STEPS = 20000 };

/* Replaces objects at random, each time with either kind of call. `before` runs before each. */
static void mix_calls(shm_heap *heap, void (*before)(void))
{
    struct random random = random_stream(0);
    shm_ref refs[KEPT] = {0};
    size_t sizes[KEPT] = {0};
    for (size_t step = 0; step < STEPS + KEPT; step++) {
        size_t at = step < STEPS ? random_below(&random, KEPT) : step - STEPS;
        require(!refs[at] || has_stamp(heap, refs[at], sizes[at], at));
        before();
        require_ok(random_below(&random, 4) ? shm_free_inline(heap, refs[at])
                                            : shm_free(heap, refs[at]));
        if (step >= STEPS)
            continue;
        sizes[at] = random_size(&random, 64 * KIB);
        before();
        refs[at] = require_ref(random_below(&random, 4) ? shm_alloc_inline(heap, sizes[at])
                                                        : shm_alloc(heap, sizes[at]));
        require_le(sizes[at], shm_usable_size(heap, refs[at]));
        stamp(heap, refs[at], sizes[at], at);
    }
}

static void do_nothing(void) {}

START_TEST(inline_and_ordinary_calls_mix_in_every_mode)
{
    shmd_start(NULL, "--limit 64M");
    const char *const modes[][2] = {
        {"SHM_PROFILE", "off"}, {"SHM_PROFILE", "on"}, {"SHM_DEBUG", "1"}};
    for (size_t i = 0; i < COUNT_OF(modes); i++) {
        require_ok(setenv(modes[i][0], modes[i][1], 1));
        shm_heap *heap = heap_attach(NULL, 0);
        mix_calls(heap, do_nothing);
        require_heap_empty(heap);
    }
}
END_TEST

static void act_as_a_later_library(void)
{
    static struct shm_inline_cache
        zeroes[4]; /* This library reads its own fields after the first. */
    shm_inline_cache_1 = zeroes;
}

START_TEST(with_a_cache_of_zeroes_both_make_the_call)
{
    shm_heap *heap = heap_start("64M");
    mix_calls(heap, act_as_a_later_library);
    require_heap_empty(heap);
    act_as_a_later_library();
    require_error(shm_alloc_inline(NULL, 8), 0, EINVAL);
    act_as_a_later_library();
    require_error(shm_free_inline(NULL, 8), -1, EINVAL);
}
END_TEST

START_TEST(an_inline_free_refuses_what_the_call_refuses)
{
    shm_heap *heap = heap_start("16M");
    require_ok(shm_free_inline(heap, require_ref(shm_alloc_inline(heap, 48))));
    shm_ref live = require_ref(shm_alloc_inline(heap, 48));
    shm_ref collected = require_ref(shm_new(heap, 48, 0));
    shm_ref freed = require_ref(shm_alloc_inline(heap, 48));
    require_ok(shm_free_inline(heap, freed));
    const shm_ref bad[] = {freed, live + 8, live + 16, collected, live + 16 * MIB, UINT64_MAX};
    for (size_t i = 0; i < COUNT_OF(bad); i++)
        require_error(shm_free_inline(heap, bad[i]), -1, EINVAL);
    require_eq(stats_of(heap).bad_frees, COUNT_OF(bad));
    require_eq(stats_of(heap).live_objects, 2);
    require_error(shm_alloc_inline(heap, SIZE_MAX), 0, ENOMEM);
}
END_TEST

START_TEST(a_fork_child_and_another_handle_do_not_use_this_cache)
{
    shm_heap *heap = heap_start("16M");
    shm_ref next = require_ref(shm_alloc_inline(heap, 48));
    require_ok(shm_free_inline(heap, next));
    pid_t child;
    IN_CHILD (child) {
        require(require_ref(shm_alloc_inline(heap, 48)) != next);
    }
    child_join(child);
    require(require_ref(shm_alloc_inline(heap_attach(NULL, 0), 48)) != next);
    require_error(shm_alloc_inline(heap_attach(NULL, SHM_ATTACH_READONLY), 48), 0, EROFS);
    require_eq(shm_alloc_inline(heap, 48), next);
    require_heap_sound();
}
END_TEST

int main(void)
{
    return RUN_TESTS("inline", inline_and_ordinary_calls_mix_in_every_mode,
                     with_a_cache_of_zeroes_both_make_the_call,
                     an_inline_free_refuses_what_the_call_refuses,
                     a_fork_child_and_another_handle_do_not_use_this_cache);
}
