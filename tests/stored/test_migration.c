/* The migration of the stored heaps of format 1: interrupted, refused, and read without a trace.
 * upgrade.c has the tests that need the release itself. */
#include <fcntl.h>
#include <sys/mman.h>
#include <sys/ptrace.h>
#include <sys/wait.h>

#include "heap/span/mspan.h"
#include "heap/table/finalizer.h"
#include "migrate/journal.h"
#include "migrate/migrate.h"
#include "os/clock.h"
#include "tests/crash/tracer.h"
#include "tests/stored/inventory.h"
#include "tests/support/sample_heap.h"

enum { RANGES = 4, KILLS = 200 };

static const char *path;
static struct heap heap;
static struct v1_header *old;

static void unpack(const char *state)
{
    path = text_of("%s/heap", runtime_dir());
    run_ok("xz -dc '%s/tests/stored/format-1-%s.xz' >%s", source_dir(), state, path);
    require_ok(heap_open(&heap, open(path, O_RDWR), HEAP_WRITABLE | HEAP_ANY_FORMAT));
    old = (void *)heap.base;
}

/* ---- Kills ---- */

/* All that a migration of the stored heap writes to. The test checks that at its end. */
static struct range {
    uint64_t offset, bytes;
} ranges[RANGES];

static void find_ranges(void)
{
    uint64_t tables = heap_offset_of(&heap, heap.objects.group_summaries);
    uint64_t tables_end = heap_offset_of(&heap, heap.record_pages + heap.records.end);
    uint32_t record_pages = heap.records.arenas[0].zeroed_base + TABLES;
    ranges[0] = (struct range){0, sizeof(struct heap_header)};
    ranges[1] = (struct range){JOURNAL_OFFSET, sizeof(struct journal)};
    ranges[2] = (struct range){tables, tables_end - tables};
    ranges[3] = (struct range){heap.records.offset, record_pages * PAGE_BYTES};
}

static bool are_alike(const struct heap *a, const struct heap *b)
{
    for (const struct range *range = ranges; range < ranges + RANGES; range++)
        if (memcmp(a->base + range->offset, b->base + range->offset, range->bytes) != 0)
            return false;
    return true;
}

static void copy_ranges(struct heap *to, const struct heap *from)
{
    for (const struct range *range = ranges; range < ranges + RANGES; range++)
        memcpy(to->base + range->offset, from->base + range->offset, range->bytes);
}

static struct heap copy_in_memory(void)
{
    struct heap copy;
    int fd = memfd_create("copy", 0);
    require_eq(write(fd, heap.base, heap.bytes), heap.bytes);
    require_ok(heap_open(&copy, fd, HEAP_WRITABLE | HEAP_ANY_FORMAT));
    return copy;
}

static pid_t begin_traced_migration(const struct heap *victim)
{
    pid_t child;
    IN_CHILD (child) {
        trace_begin();
        require_ok(migration_run(victim->fd));
        trace_end();
    }
    return tracer_await();
}

/* False once the migration has ended. */
static bool step(pid_t child)
{
    int status = 0;
    require_ok(ptrace(PTRACE_SINGLESTEP, child, NULL, NULL));
    require_eq(waitpid(child, &status, 0), child);
    require(WIFSTOPPED(status));
    return WSTOPSIG(status) == SIGTRAP;
}

/* Either the file is as the release left it, or it has a version that the release refuses. */
static void require_old_or_refused(const struct heap *victim)
{
    if (victim->header->identity.version != 1)
        return;
    for (const struct range *range = ranges; range < ranges + RANGES; range++)
        require(range->offset == JOURNAL_OFFSET ||
                memcmp(victim->base + range->offset, heap.base + range->offset, range->bytes) == 0);
}

static void require_resumes_to(struct heap *scratch, const struct heap *expected)
{
    require_old_or_refused(scratch);
    require_ok(migration_run(scratch->fd));
    require(are_alike(scratch, expected));
}

/* What the file holds while the process is stopped is what a kill would leave there. So one run
 * serves for every instruction. */
START_TEST(a_migration_that_ends_at_any_instruction_resumes_to_the_same_bytes)
{
    unpack("killed");
    find_ranges();
    struct heap expected = copy_in_memory(), victim = copy_in_memory();
    struct heap last = copy_in_memory(), scratch = copy_in_memory();
    require_ok(migration_run(expected.fd));

    pid_t child = begin_traced_migration(&victim);
    unsigned states = 0;
    while (step(child)) {
        if (are_alike(&victim, &last))
            continue;
        copy_ranges(&last, &victim);
        copy_ranges(&scratch, &victim);
        require_resumes_to(&scratch, &expected);
        states++;
    }
    tracer_kill(child, child);
    require_le(KILLS, states);
    require(memcmp(victim.base, expected.base, heap.bytes) == 0);
    require(memcmp(scratch.base, expected.base, heap.bytes) == 0);
}
END_TEST

/* False if the migration ended first. */
static bool kill_migration_after(const struct heap *victim, uint64_t nanoseconds)
{
    pid_t child;
    IN_CHILD (child) {
        arm_sigkill(nanoseconds);
        require_ok(migration_run(victim->fd));
    }
    child_wait(child);
    return migration_is_needed(victim->fd);
}

/* The delay grows while a migration keeps being killed, so that each of them ends. */
START_TEST(a_migration_that_is_killed_again_and_again_ends_with_the_same_bytes)
{
    unpack("killed");
    find_ranges();
    struct heap expected = copy_in_memory(), victim = copy_in_memory();
    struct random random = random_stream(0);
    require_ok(migration_run(expected.fd));
    for (unsigned kills = 0; kills < KILLS;) {
        copy_ranges(&victim, &heap);
        for (uint64_t most = MILLISECOND / 10;
             kill_migration_after(&victim, 1 + random_below(&random, most)); most += most / 4) {
            require_old_or_refused(&victim);
            kills += victim.header->identity.version != 1;
        }
        require(are_alike(&victim, &expected));
    }
    require(memcmp(victim.base, expected.base, heap.bytes) == 0);
}
END_TEST

static uint64_t stages_done(void)
{
    return ((const struct journal *)(heap.base + JOURNAL_OFFSET))->stages_done;
}

/* Kills a migration just after the system call that has made `stage` the next one. */
static void kill_before_stage(uint64_t stage)
{
    pid_t child = begin_traced_migration(&heap);
    while (old->identity.version == 1 || stages_done() < stage) {
        require_ok(ptrace(PTRACE_SYSCALL, child, NULL, NULL));
        require_eq(waitpid(child, NULL, 0), child);
    }
    tracer_kill(child, child);
}

START_TEST(shmd_finishes_a_migration_that_was_killed_in_every_stage)
{
    unpack("clean");
    for (uint64_t stage = 0; stage <= 3; stage++) {
        kill_before_stage(stage);
        struct heap unused;
        require_error(heap_open(&unused, heap.fd, HEAP_READ_ONLY), -1, EPROTO);
        run_ok("shmstat --check --strict --file %s", path);
    }
    shmd_start(NULL, text_of("--backing %s", path));
    require_ref(shm_root_get(heap_attach(NULL, 0), INVENTORY_ROOT));
    require_heap_sound();
}
END_TEST

/* ---- Refusals ---- */

static const char *digest(void)
{
    return run_ok("cksum <%s", path);
}

static void require_refused_untouched(const char *cause)
{
    const char *before = digest();
    struct outcome refusal = run("shmd --backing %s -- true", path);
    require_eq(refusal.status, 1);
    require_contains(refusal.err, cause);
    ck_assert_str_eq(digest(), before);
}

START_TEST(shmstat_leaves_an_older_file_as_it_is)
{
    unpack("killed");
    const char *before = digest();
    for (const char *const *view = every_view; *view; view++)
        run_ok("shmstat --file %s %s", path, *view);
    ck_assert_str_eq(digest(), before);
}
END_TEST

START_TEST(a_damaged_heap_is_refused_and_shmstat_says_where)
{
    unpack("clean");
    struct mspan *span = &heap.spans[1];
    while (!span_is_live(span->life))
        span++;
    span->start = UINT64_MAX;
    require_refused_untouched("a span's record is damaged");
    struct outcome check = run("shmstat --check --file %s", path);
    require_eq(check.status, 1);
    require_contains(check.out, text_of("span %d", (int)(span - heap.spans)));
}
END_TEST

START_TEST(a_heap_with_no_room_for_the_new_tables_is_refused)
{
    unpack("clean");
    for (uint32_t page = heap.records.first; page < heap.records.end; page++)
        if (heap.record_pages[page].kind == RECORD_NONE)
            heap.record_pages[page].kind = RECORD_HOLDS;
    require_refused_untouched("no room for a table");
}
END_TEST

START_TEST(a_damaged_journal_is_refused)
{
    unpack("clean");
    kill_before_stage(1);
    ((struct journal *)(heap.base + JOURNAL_OFFSET))->cells[TABLE_SAMPLES].page = UINT32_MAX;
    require_refused_untouched("journal is damaged");
}
END_TEST

/* ---- States that the stored heaps lack ---- */

static struct v1_special *special_of_kind(enum v1_special_kind kind)
{
    for (uint32_t record = 0; record < heap.records.end * RECORDS_PER_PAGE; record++) {
        const struct record_page *page = record_page_of(&heap, record);
        struct v1_special *special = (void *)(heap.base + record_offset(&heap, record));
        if (page->kind == V1_RECORD_SPECIAL && page->used[record / 64 % 2] >> record % 64 & 1 &&
            special->kind == kind)
            return special;
    }
    fail_test("the stored heap has no special of kind %d", kind);
}

START_TEST(the_finalizers_of_one_object_share_an_entry_and_none_is_lost)
{
    static const enum v1_special_kind others[] = {V1_FINALIZER_ARMED, V1_FINALIZER_READY};
    unpack("clean");
    struct v1_special sent = *special_of_kind(V1_FINALIZER_SENT);
    struct v1_special *other = special_of_kind(others[_i]);
    other->object = sent.object;
    shm_ref channel = other->value;

    require_ok(migration_run(heap.fd));
    struct finalizer merged = finalizer_get(&heap, sent.object);
    require(merged.sent && merged.due == sent.value && merged.armed == channel);
    run_ok("shmstat --check --strict --file %s", path);
}
END_TEST

/* Format 1 swept grey objects, so one may refer to what is free already. */
START_TEST(a_grey_object_that_awaited_the_sweep_is_freed_with_its_finalizer)
{
    unpack("clean");
    shm_ref ref = special_of_kind(V1_FINALIZER_READY)->object;
    struct mspan *span = &heap.spans[heap.page_map[ref / PAGE_BYTES]];
    uint64_t index = (ref - span->start) / span_class_info(span->span_class)->size;
    heap.base[span->slots + index] |= SLOT_GREY;
    span->sweepgen--;
    old->gc.state |= V1_GC_SWEEP;

    shmd_start(NULL, text_of("--backing %s", path));
    shm_heap *handle = heap_attach(NULL, 0);
    require_eq(finalizer_get(&heap, ref).due, 0);
    WAIT_UNTIL(!is_live(handle, ref));
    require_heap_sound();
}
END_TEST

int main(void)
{
    Suite *suite = suite_create("migration");
    TCase *tests = add_case(suite, "migration");
    if (soaking())
        tcase_add_test(tests, a_migration_that_ends_at_any_instruction_resumes_to_the_same_bytes);
    tcase_add_test(tests, a_migration_that_is_killed_again_and_again_ends_with_the_same_bytes);
    tcase_add_test(tests, shmd_finishes_a_migration_that_was_killed_in_every_stage);
    tcase_add_test(tests, shmstat_leaves_an_older_file_as_it_is);
    tcase_add_test(tests, a_damaged_heap_is_refused_and_shmstat_says_where);
    tcase_add_test(tests, a_heap_with_no_room_for_the_new_tables_is_refused);
    tcase_add_test(tests, a_damaged_journal_is_refused);
    tcase_add_loop_test(tests, the_finalizers_of_one_object_share_an_entry_and_none_is_lost, 0, 2);
    tcase_add_test(tests, a_grey_object_that_awaited_the_sweep_is_freed_with_its_finalizer);
    return run_suite(suite);
}
