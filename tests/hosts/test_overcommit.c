/* Under strict overcommit a client gets ENOMEM, never SIGBUS. The host's setting is left alone: in
 * a mount namespace a file stands in for it, and a small tmpfs refuses pages as the commit limit
 * does. `make check-kernels` runs with the real setting. */
#include "heap/page/charge.h"
#include "heap/span/spanset.h"
#include "tests/hosts/memory.h"
#include "tests/support/objects.h"
#include "tests/support/privilege.h"

#include <fcntl.h>
#include <sched.h>
#include <sys/mount.h>

#define NEEDS_MOUNTS "this user cannot mount in a namespace"

static bool write_setting(const char *path, const char *text)
{
    FILE *file = fopen(path, "we");
    bool written = file && fputs(text, file) >= 0;
    return file && fclose(file) == 0 && written;
}

/* In a new user namespace, a user can make files on a tmpfs only once its ids are mapped. */
static bool enter_mount_namespace(void)
{
    uid_t uid = geteuid();
    gid_t gid = getegid();
    if (!can_enter_namespaces() || !enter_namespaces(CLONE_NEWNS))
        return false;
    return uid == 0 || (write_setting("/proc/self/setgroups", "deny") &&
                        write_setting("/proc/self/uid_map", text_of("%u %u 1", uid, uid)) &&
                        write_setting("/proc/self/gid_map", text_of("%u %u 1", gid, gid)));
}

static bool pretend_strict_overcommit(void)
{
    const char *setting = text_of("%s/overcommit_memory", runtime_dir());
    run_ok("echo 2 >%s", setting);
    return enter_mount_namespace() && mount(NULL, "/", NULL, MS_REC | MS_PRIVATE, NULL) == 0 &&
           mount(setting, "/proc/sys/vm/overcommit_memory", NULL, MS_BIND, NULL) == 0;
}

/* Takes all the room that the tmpfs has left. Closing the result gives it back. */
static int take_the_room(const char *directory)
{
    int fd = open(directory, O_TMPFILE | O_RDWR | O_CLOEXEC, 0600);
    require(fd >= 0);
    for (off_t end = 0, step = MIB; step > 0; step /= 2)
        while (fallocate(fd, 0, end, step) == 0)
            end += step;
    return fd;
}

/* Writes a span's pages, its slot bytes and its bits in the sets, while the host has no room. */
static void use_span(struct heap *heap, uint32_t id, const char *directory)
{
    struct span_view view;
    int rival = take_the_room(directory);
    require(mspan_snapshot(heap, id, &view));
    memset(heap->base + view.start, 1, view.npages * PAGE_BYTES);
    require_eq(mspan_occupancy(&view), SLOTS_EMPTY);
    spanset_push(heap, SET_GREY, id);
    close(rival);
}

/* The room grows a little at a time, so that each table in turn is the one to be refused. */
START_TEST(no_page_of_objects_records_or_tables_is_touched_before_it_is_charged)
{
    if (!pretend_strict_overcommit())
        SKIP_TEST(NEEDS_MOUNTS);
    const char *directory = text_of("%s/small", runtime_dir());
    run_ok("mkdir %s", directory);
    require_ok(mount("small", directory, "tmpfs", 0, "size=3m"));
    struct heap heap;
    int fd = open(directory, O_TMPFILE | O_RDWR | O_CLOEXEC, 0600);
    require_ok(heap_format(fd, &(struct heap_config){.limit = 256 * MIB, .capacity = 256 * MIB}));
    require_ok(heap_open(&heap, fd, HEAP_WRITABLE));
    require_ok(charge_start(&heap));

    /* Far more than there is room for. It must leave the room to others. */
    require_eq(bare_span(&heap, 0, 20000), 0);
    require(bare_span(&heap, 0, 16));

    unsigned refusals = 0;
    for (size_t room = 3 * MIB; heap_span_count(&heap) < 2200;) {
        bool small = heap_span_count(&heap) % 8 == 0;
        uint32_t id = bare_span(&heap, small, small ? size_classes[1].npages : 1);
        if (id) {
            use_span(&heap, id, directory);
        } else {
            refusals++;
            room += 12 * KIB;
            require_le(room, 64 * MIB);
            require_ok(mount(NULL, directory, NULL, MS_REMOUNT, text_of("size=%zu", room)));
        }
    }
    require_le(100, refusals);
}
END_TEST

START_TEST(a_refusal_is_enomem_that_names_the_cause_and_loses_nothing)
{
    if (!pretend_strict_overcommit())
        SKIP_TEST(NEEDS_MOUNTS);
    shm_heap *heap = heap_start("64M");
    shm_ref kept = stamped_alloc(heap, MIB, 1);
    pid_t child;
    IN_CHILD (child) {
        refuse_fallocate(ENOSPC);
        require_error(shm_alloc(heap, 100), 0, ENOMEM);
        require_contains(shm_last_error(), "vm.overcommit_memory=2");
        require_error(shm_calloc(heap, 1, MIB), 0, ENOMEM);
        require_error(shm_realloc(heap, kept, 2 * MIB), 0, ENOMEM);
        require_error(shm_root_set(heap, "name", kept), -1, ENOMEM);
    }
    child_join(child);
    require(has_stamp(heap, kept, MIB, 1));
    require_ok(shm_free(heap, kept));
    churn(heap, 0, 1000);
    require_ok(shm_trim(heap));
    require_le(stats_of(heap).resident_bytes, 4 * MIB);
    require_heap_empty(heap);
}
END_TEST

START_TEST(other_hosts_charge_nothing_ahead)
{
    if (file_text("/proc/sys/vm/overcommit_memory")[0] == '2')
        SKIP_TEST("this host has strict overcommit");
    shm_heap *heap = heap_start("64M");
    refuse_fallocate(ENOSPC);
    require_ref(shm_calloc(heap, 1, 32 * MIB));
    require_le(stats_of(heap).resident_bytes, 4 * MIB);
}
END_TEST

int main(void)
{
    return RUN_TESTS("overcommit",
                     no_page_of_objects_records_or_tables_is_touched_before_it_is_charged,
                     a_refusal_is_enomem_that_names_the_cause_and_loses_nothing,
                     other_hosts_charge_nothing_ahead);
}
