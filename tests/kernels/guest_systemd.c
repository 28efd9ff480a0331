/* The installed shmd@.service, and services that use a heap, under a live systemd. Given an
 * argument, this program is such a service. */
#include "tests/kernels/guest.h"

enum { NOTE_BYTES = 1000, NOTE_TAG = 7, QUICK_KILLS = 8 };

static const char *unit;

static void leave_note(shm_heap *heap)
{
    require_ok(shm_root_set(heap, "note", stamped_alloc(heap, NOTE_BYTES, NOTE_TAG)));
}

static bool has_note(shm_heap *heap)
{
    shm_ref note = shm_root_get(heap, "note");
    return note && has_stamp(heap, note, NOTE_BYTES, NOTE_TAG);
}

/* It leaves no client behind, so that only systemd can keep the heap. */
static void start_unit_with_note(void)
{
    unit = text_of("shmd@test%d", getpid());
    require_ok(setenv("SHM_HEAP", text_of("/run/libshm/test%d/heap.sock", getpid()), 1));
    run_ok("systemctl start %s", unit);
    shm_heap *heap = heap_attach(NULL, 0);
    leave_note(heap);
    require_ok(shm_detach(heap));
}

static void require_note_and_stop_unit(void)
{
    shm_heap *heap = heap_attach(NULL, 0);
    require_msg(has_note(heap), "the unit serves another heap");
    require_ok(shm_detach(heap));
    require_heap_sound();
    run_ok("systemctl stop %s", unit);
}

static pid_t main_pid(void)
{
    return (pid_t)strtol(run_ok("systemctl show --value --property MainPID %s", unit), NULL, 10);
}

/* Whether the unit is active with another keeper than `old`. It must not have given up. */
static bool has_restarted(pid_t old)
{
    const char *state = run_ok("systemctl show --property MainPID,ActiveState,SubState %s", unit);
    require_msg(!strstr(state, "SubState=failed") && !strstr(state, "SubState=dead"),
                "systemd has given up on the unit: %s", state);
    return strstr(state, "ActiveState=active") && !strstr(state, text_of("MainPID=%d\n", old));
}

START_TEST(the_heap_survives_many_quick_kills_of_the_unit)
{
    start_unit_with_note();
    for (int i = 0; i < QUICK_KILLS; i++) {
        pid_t keeper = main_pid();
        run_ok("systemctl kill --signal KILL %s", unit);
        WAIT_UNTIL(has_restarted(keeper));
    }
    require_note_and_stop_unit();
}
END_TEST

START_TEST(the_heap_survives_any_signal_that_ends_the_keeper)
{
    static const int signals[] = {SIGTERM, SIGINT, SIGHUP, SIGKILL};
    start_unit_with_note();
    for (size_t i = 0; i < COUNT_OF(signals); i++) {
        pid_t keeper = main_pid();
        require(keeper > 0);
        require_ok(kill(keeper, signals[i]));
        WAIT_UNTIL(has_restarted(keeper));
    }
    require_note_and_stop_unit();
}
END_TEST

START_TEST(the_heap_survives_a_restart)
{
    start_unit_with_note();
    pid_t keeper = main_pid();
    run_ok("systemctl restart %s", unit);
    require(main_pid() != keeper);
    require_note_and_stop_unit();
}
END_TEST

START_TEST(a_reload_replaces_the_broker_and_the_heap_stays_stored)
{
    start_unit_with_note();
    pid_t keeper = main_pid();
    pid_t broker = broker_pid(keeper);
    run_ok("systemctl reload %s", unit);
    require_eq(main_pid(), keeper);
    require(broker_pid(keeper) != broker);
    run_ok("systemctl kill --signal KILL %s", unit);
    WAIT_UNTIL(has_restarted(keeper));
    require_note_and_stop_unit();
}
END_TEST

START_TEST(stopping_the_unit_ends_a_heap_that_has_no_client)
{
    start_unit_with_note();
    run_ok("systemctl stop %s", unit);
    require_error(shm_attach(NULL, 0), NULL, ENOENT);
    run_ok("systemctl start %s", unit);
    require(!has_note(heap_attach(NULL, 0)));
    run_ok("systemctl stop %s", unit);
}
END_TEST

/* Runs this program as a service with the given properties, and gives the line that it prints. */
static const char *start_client_service(const char *properties, const char *mode)
{
    const char *output = text_of("/run/client%d", getpid());
    /* The build directory may lie in /tmp, which the service may not see. */
    run_ok(": >%s && cp /proc/%d/exe /usr/local/bin/client", output, getpid());
    run_ok("systemd-run --unit client%d --property StandardOutput=file:%s %s client %s", getpid(),
           output, properties, mode);
    WAIT_UNTIL(strchr(file_text(output), '\n'));
    return file_text(output);
}

static void stop_client_service(void)
{
    run_ok("systemctl stop client%d", getpid());
}

static int serve_as_client(const char *mode)
{
    shm_heap *heap = shm_attach(NULL, strcmp(mode, "create") == 0 ? SHM_ATTACH_CREATE : 0);
    if (!heap)
        dprintf(STDOUT_FILENO, "refused: %s\n", shm_last_error());
    else
        dprintf(STDOUT_FILENO, "%s\n", has_note(heap) ? "found the note" : "found no note");
    sleep_until_killed();
}

START_TEST(a_service_with_a_private_tmp_reaches_the_units_heap)
{
    start_unit_with_note();
    require_contains(start_client_service("--property PrivateTmp=yes --setenv SHM_HEAP", "create"),
                     "found the note");
    stop_client_service();
    require_note_and_stop_unit();
}
END_TEST

START_TEST(a_service_with_a_private_tmp_does_not_see_a_plain_name)
{
    require_ok(unsetenv("SHM_RUNTIME_DIR"));
    pid_t keeper = shmd_start(NULL, "--limit 16M");
    require_contains(start_client_service("--property PrivateTmp=yes", "attach"), "refused");
    stop_client_service();
    shmd_stop(keeper);
}
END_TEST

START_TEST(a_client_keeps_the_heap_when_the_service_that_started_its_broker_stops)
{
    require_contains(start_client_service("--setenv SHM_RUNTIME_DIR", "create"), "found no note");
    shm_heap *survivor = heap_attach(NULL, 0);
    stop_client_service();
    require_error(shm_attach(NULL, 0), NULL, ENOENT);
    leave_note(survivor);
    require_contains(start_client_service("--setenv SHM_RUNTIME_DIR", "create"), "found the note");
    stop_client_service();
}
END_TEST

int main(int argc, char **argv)
{
    if (argc == 2)
        return serve_as_client(argv[1]);
    exit_unless_in_guest();
    return RUN_TESTS("systemd", the_heap_survives_many_quick_kills_of_the_unit,
                     the_heap_survives_any_signal_that_ends_the_keeper, the_heap_survives_a_restart,
                     a_reload_replaces_the_broker_and_the_heap_stays_stored,
                     stopping_the_unit_ends_a_heap_that_has_no_client,
                     a_service_with_a_private_tmp_reaches_the_units_heap,
                     a_service_with_a_private_tmp_does_not_see_a_plain_name,
                     a_client_keeps_the_heap_when_the_service_that_started_its_broker_stops);
}
