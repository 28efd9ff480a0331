/* The heap profiler's recording.
 *
 * No one interval is cheap for every program: a loop that only allocates and frees goes through
 * hundreds of gigabytes a second. So by default a thread whose samples come too fast doubles its
 * interval, until it slows down or the heap grows. That keeps sums unbiased, because a weight uses
 * the mean that its sample was drawn with, and an exponential wait may be drawn anew at any time.
 */
#include "client/diagnose/profile.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "client/diagnose/callers.h"
#include "client/diagnose/exponential.h"
#include "heap/base/lock.h"
#include "heap/table/sample.h"
#include "os/clock.h"
#include "os/error.h"
#include "os/setting.h"
#include "os/size.h"

#ifdef __GLIBC__
#include <execinfo.h>
#else
/* musl cannot walk a stack, so there a site has only its innermost frame. */
static int backtrace(void **frames, int most)
{
    (void)frames, (void)most;
    return 0;
}
#endif

#define LEAST_DEFAULT_INTERVAL ((uint64_t)64 << 10)
#define MOST_DEFAULT_INTERVAL ((uint64_t)2 << 20)

/* The shortest average time between a thread's samples, and how far ahead of that pace they may
 * run. Recording a sample and removing it costs under a hundredth of SAMPLE_PACE. SAMPLE_BURST
 * covers several ticks of the coarse clock that measures it. */
#define SAMPLE_PACE (MILLISECOND / 2)
#define SAMPLE_BURST (48 * MILLISECOND)

enum {
    SAMPLES_IN_FULL_HEAP = 256,
    MAX_STRETCH = 12,
    OWN_FRAMES = 12, /* more than lie between backtrace and the public call */
};

/* ---- Settings ---- */

static int read_mode(enum profile_mode *mode)
{
    static const char *const names[] = {
        [PROFILE_OFF] = "off", [PROFILE_CALLERS] = "on", [PROFILE_STACKS] = "stacks"};
    const char *text = setting("SHM_PROFILE");
    for (*mode = PROFILE_OFF; *mode <= PROFILE_STACKS; ++*mode)
        if (strcmp(text ? text : "on", names[*mode]) == 0)
            return 0;
    return error_set(EINVAL, "SHM_PROFILE is \"%.40s\"; set it to on, off or stacks", text);
}

static int read_interval(uint64_t *interval)
{
    const char *text = setting("SHM_PROFILE_INTERVAL");
    if (!text || (size_parse(text, interval) == 0 && *interval > 0 && *interval <= MAX_CAPACITY))
        return 0;
    return error_set(
        EINVAL, "SHM_PROFILE_INTERVAL is \"%.40s\"; set it to a size from 1 to 1T, such as 64K",
        text);
}

int profiler_open(struct profiler *profiler)
{
    if (read_mode(&profiler->mode) != 0 || read_interval(&profiler->interval) != 0)
        return -1;
    if (profiler->mode == PROFILE_OFF)
        return 0;
    if (profiler->mode == PROFILE_STACKS) {
        void *frame;
        backtrace(&frame, 1); /* the first call loads the unwinder, which takes locks */
    }
    profiler->callers = callers_new();
    return profiler->callers ? 0 : error_from_errno("cannot map the profiler's table");
}

void profiler_close(struct profiler *profiler)
{
    callers_free(profiler->callers);
}

static struct profiler *profiler_of(const struct sampler *sampler)
{
    return &sampler->handle->profiler;
}

/* ---- Sites ---- */

static __attribute__((noinline)) uint32_t site_of_stack(struct sampler *sampler, const void *caller)
{
    void *frames[OWN_FRAMES + SITE_MAX_FRAMES];
    int count = backtrace(frames, OWN_FRAMES + SITE_MAX_FRAMES);
    int first = 0;
    while (first < count && frames[first] != caller)
        first++;
    struct stack stack = {(void *const *)&caller, 1};
    if (first < count)
        stack = (struct stack){frames + first,
                               (uint16_t)min_u32((uint32_t)(count - first), SITE_MAX_FRAMES)};
    return callers_site(profiler_of(sampler)->callers, &sampler->handle->heap, stack);
}

uint32_t profile_find_site(struct sampler *sampler, const void *caller)
{
    const struct profiler *profiler = profiler_of(sampler);
    int saved = errno;
    uint32_t site = 0;
    const void *frames[] = {caller, sampler->outer};
    struct stack stack = {(void *const *)frames, frames[1] ? 2 : 1};
    if (profiler->mode == PROFILE_STACKS)
        site = site_of_stack(sampler, caller);
    if (profiler->mode == PROFILE_CALLERS)
        site = callers_site(profiler->callers, &sampler->handle->heap, stack);
    /* The recent sites are those that the caller alone decides. */
    if (profiler->mode == PROFILE_OFF ||
        (profiler->mode == PROFILE_CALLERS && site && stack.count == 1))
        *profile_recent_site(sampler, caller) = (struct recent_site){caller, site};
    errno = saved;
    return site;
}

/* ---- When to sample ---- */

static uint64_t default_interval(const struct heap *heap)
{
    uint64_t share = load_relaxed(&heap->header->mheap.limit) / SAMPLES_IN_FULL_HEAP;
    return min_u64(max_u64(share, LEAST_DEFAULT_INTERVAL), MOST_DEFAULT_INTERVAL);
}

static void draw(struct sampler *sampler)
{
    uint64_t fixed = profiler_of(sampler)->interval;
    sampler->interval =
        fixed ? fixed : default_interval(&sampler->handle->heap) << sampler->stretch;
    /* An interval of 1 asks for every object, however small. */
    *sampler->next_sample =
        fixed == 1 ? -1 : (int64_t)(exponential_draw(&sampler->random) * (double)sampler->interval);
}

void profile_open(struct sampler *sampler, shm_heap *handle, uint32_t thread, int64_t *next_sample)
{
    struct profiler *profiler = &handle->profiler;
    sampler->handle = handle;
    sampler->thread = thread;
    sampler->next_sample = next_sample;
    sampler->random = (uint64_t)handle->heap.client << 32 | profiler->caches_opened++;
    if (profiler->mode == PROFILE_OFF)
        *sampler->next_sample = INT64_MAX;
    else
        draw(sampler);
}

/* Doubles the interval when samples have run SAMPLE_BURST ahead of their pace. When they fall
 * behind it, halves the interval once, and again for each SAMPLE_BURST of delay. */
static void keep_pace(struct sampler *sampler)
{
    uint64_t now = clock_coarse();
    uint64_t elapsed = now - sampler->sampled_at;
    sampler->sampled_at = now;
    sampler->debt += SAMPLE_PACE;
    if (elapsed >= sampler->debt) {
        uint64_t halvings = 1 + (elapsed - sampler->debt) / SAMPLE_BURST;
        sampler->stretch -= (uint32_t)min_u64(halvings, sampler->stretch);
        sampler->debt = SAMPLE_BURST / 2;
        return;
    }
    sampler->debt -= elapsed;
    if (sampler->debt > SAMPLE_BURST) {
        sampler->stretch = min_u32(sampler->stretch + 1, MAX_STRETCH);
        sampler->in_use = heap_bytes_in_use(&sampler->handle->heap);
        sampler->debt = SAMPLE_BURST / 2;
    }
}

void profile_note_growth(struct sampler *sampler)
{
    if (sampler->stretch > 0 && heap_bytes_in_use(&sampler->handle->heap) >
                                    sampler->in_use + default_interval(&sampler->handle->heap)) {
        sampler->stretch = 0;
        draw(sampler);
    }
}

/* ---- Samples ---- */

static uint64_t weight_of(const struct object *object, size_t size, uint64_t interval)
{
    if (interval == 1)
        return object->size;
    double chance = exponential_chance_below((double)size / (double)interval);
    return (uint64_t)((double)object->size / chance + 1.0 / 2);
}

static void record(struct sampler *sampler, shm_ref ref, size_t size, const void *caller)
{
    struct heap *heap = &sampler->handle->heap;
    struct object object;
    enum shm_lifetime lifetime = object_find(heap, ref, &object);
    if (lifetime == SHM_LIFETIME_NONE)
        return;
    struct sample sample = {ref, weight_of(&object, size, sampler->interval),
                            profile_find_site(sampler, caller)};
    if (!sample.site)
        return;
    /* The reaper may be auditing the mark of this slot's last object: see mutex_audit.h. */
    if (lifetime == SHM_LIFETIME_MANUAL && object.state & SLOT_TAGGED &&
        lock_holder(&heap->header->reaper))
        return;
    /* The bit makes a free call profile_forget. If the process is killed before it adds the sample,
     * the bit does no harm. A collected object needs none, since the broker drops its sample. */
    uint8_t manual = object.state;
    if (lifetime != SHM_LIFETIME_MANUAL ||
        atomic_compare_exchange_strong(object.slot, &manual, manual | SLOT_SAMPLED))
        sample_add(heap, sampler->thread, &sample);
}

shm_ref profile_sample(struct sampler *sampler, shm_ref ref, size_t size, const void *caller)
{
    const struct profiler *profiler = profiler_of(sampler);
    if (profiler->mode == PROFILE_OFF) {
        *sampler->next_sample = INT64_MAX;
        return ref;
    }
    int saved = errno;
    record(sampler, ref, size, caller);
    if (!profiler->interval)
        keep_pace(sampler);
    draw(sampler);
    errno = saved;
    return ref;
}

void profile_forget(struct sampler *sampler, shm_ref ref)
{
    int saved = errno;
    sample_remove(&sampler->handle->heap, sampler->thread, ref);
    errno = saved;
}
