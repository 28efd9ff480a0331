/* A root's lifetime is elapsed time, whatever the wall clock, a time namespace or a reboot does. */
#include "heap/base/heap_clock.h"
#include "os/clock.h"
#include "tests/support/objects.h"
#include "tests/support/privilege.h"

#include <fcntl.h>
#include <linux/sched.h>
#include <sys/syscall.h>

enum { HOUR_S = 3600, HOUR_MS = 1000 * HOUR_S, BRIEF_MS = 50 };

#define HOUR (HOUR_S * SECOND)

static time_t wall_step;

/* Replaces libc's, so that only this process sees the wall clock step. */
int clock_gettime(clockid_t clock_id, struct timespec *tp)
{
    int result = (int)syscall(SYS_clock_gettime, clock_id, tp);
    if (clock_id == CLOCK_REALTIME || clock_id == CLOCK_REALTIME_COARSE)
        tp->tv_sec += wall_step;
    return result;
}

static void set_root(shm_heap *heap, const char *name, uint64_t lifetime_ms)
{
    require_ok(shm_root_set_expiring(heap, name, require_ref(shm_alloc(heap, 8)), lifetime_ms));
}

/* The root "before" was set for an hour, by a process whose clocks differ from the caller's. */
static void require_lifetimes_hold(shm_heap *heap)
{
    require_ref(shm_root_get(heap, "before"));
    set_root(heap, "after", HOUR_MS);
    set_root(heap, "brief", BRIEF_MS);
    WAIT_UNTIL(run("shmstat --roots | grep -q brief").status == 1);
    require_error(shm_root_get(heap, "brief"), 0, ENOENT);
    require_contains(run_ok("shmstat --roots"), "after");
    require_eq(stats_of(heap).roots, 2);
    require_le(broker_silence((struct heap *)heap), HOUR);
}

START_TEST(a_step_of_the_wall_clock_neither_ends_nor_extends_a_lifetime)
{
    shm_heap *heap = heap_start("16M");
    for (int hours = -2; hours <= 2; hours += 4) {
        wall_step = 0;
        set_root(heap, "before", HOUR_MS);
        wall_step = (time_t)hours * HOUR_S;
        require_lifetimes_hold(heap);
    }
}
END_TEST

static bool shift_clocks_of_children(int seconds)
{
    if (!enter_namespaces(CLONE_NEWTIME))
        return false;
    int fd = open("/proc/self/timens_offsets", O_WRONLY | O_CLOEXEC);
    bool shifted = fd >= 0 && dprintf(fd, "monotonic %d 0\nboottime %d 0\n", seconds, seconds) > 0;
    close(fd);
    return shifted;
}

START_TEST(processes_in_different_time_namespaces_agree)
{
    shm_heap *heap = heap_start("16M");
    set_root(heap, "before", HOUR_MS);
    uint64_t began = clock_now();
    pid_t outer;
    IN_CHILD (outer) {
        if (!shift_clocks_of_children(2 * HOUR_S))
            _exit(EPERM);
        pid_t inner;
        IN_CHILD (inner) {
            require_le(began + 2 * HOUR, clock_now());
            require_lifetimes_hold(heap);
            require_lifetimes_hold(heap_attach(NULL, 0));
        }
        child_join(inner);
    }
    int status = child_wait(outer);
    require_no_child_failed();
    if (status == EPERM)
        SKIP_TEST("this user cannot make a time namespace");
    require_eq(status, 0);
}
END_TEST

START_TEST(a_root_never_goes_early)
{
    shm_heap *heap = heap_start("16M");
    for (uint64_t lifetime_ms = 1; lifetime_ms <= 9; lifetime_ms += 2) {
        uint64_t began = clock_now();
        set_root(heap, "brief", lifetime_ms);
        WAIT_UNTIL(!shm_root_get(heap, "brief"));
        require_le(lifetime_ms * MILLISECOND, clock_now() - began);
    }
}
END_TEST

/* Makes a stored heap look as if another boot wrote it, when the wall clock read `hours` less. */
static void pretend_reboot(const char *path, int hours)
{
    struct heap stored;
    require_ok(heap_open(&stored, open(path, O_RDWR | O_CLOEXEC), HEAP_WRITABLE));
    struct heap_clock *clock = &stored.header->clock;
    clock->boot ^= 2;
    clock->offset += 1000 * HOUR;
    clock->ahead_of_wall += (uint64_t)hours * HOUR;
    heap_close(&stored);
}

static void require_hours_left(const char *shmstat_options, int hours)
{
    const char *json = run_ok("shmstat --json --roots %s", shmstat_options);
    const char *key = "\"expires_in_ms\":";
    require_contains(json, key);
    int64_t left_ms = strtoll(strstr(json, key) + strlen(key), NULL, 10);
    require_le(left_ms, hours * HOUR_MS + 1000);
    require_le(hours * HOUR_MS - HOUR_MS / 2, left_ms);
}

START_TEST(time_while_the_machine_was_down_counts_unless_it_is_negative)
{
    const char *path = text_of("%s/heap", runtime_dir());
    pid_t keeper = shmd_start(NULL, text_of("--limit 4M --backing %s", path));
    shm_heap *heap = heap_attach(NULL, 0);
    set_root(heap, "parcel", 5 * (uint64_t)HOUR_MS);
    require_ok(shm_detach(heap));

    const int hours_down[] = {2, -24, 1}, hours_left[] = {3, 3, 2};
    for (int boot = 0; boot < 3; boot++) {
        shmd_stop(keeper);
        pretend_reboot(path, hours_down[boot]);
        require_hours_left(text_of("--file %s", path), hours_left[boot]);
        keeper = shmd_start(NULL, text_of("--backing %s", path));
        require_hours_left("", hours_left[boot]);
    }
}
END_TEST

int main(void)
{
    return RUN_TESTS("clocks", a_step_of_the_wall_clock_neither_ends_nor_extends_a_lifetime,
                     processes_in_different_time_namespaces_agree, a_root_never_goes_early,
                     time_while_the_machine_was_down_counts_unless_it_is_negative);
}
