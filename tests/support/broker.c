/* A real shmd for a test. It needs no stopping: the runner kills whatever a test leaves. */
#include "tests/support/broker.h"

#include "tests/support/command.h"
#include "tests/support/process.h"
#include "tests/support/require.h"
#include "tests/support/sandbox.h"
#include "tests/support/wait.h"

#include <json-c/json.h>
#include <signal.h>
#include <sys/wait.h>

static const char *log_path(void)
{
    return text_of("%s.log", runtime_dir());
}

const char *shmd_log(void)
{
    return file_text(log_path());
}

static bool serves(pid_t keeper, const char *name)
{
    require_msg(process_runs(keeper), "shmd ended: %s", shmd_log());
    shm_heap *heap = shm_attach(name, SHM_ATTACH_READONLY);
    return heap && shm_detach(heap) == 0;
}

pid_t shmd_start(const char *name, const char *arguments)
{
    const char *heap_option = name ? text_of("--heap '%s'", name) : "";
    pid_t keeper = run_in_background(text_of("shmd %s %s", heap_option, arguments), log_path());
    WAIT_UNTIL(serves(keeper, name));
    return keeper;
}

void shmd_stop(pid_t keeper)
{
    require_ok(kill(keeper, SIGTERM));
    child_wait(keeper);
}

void shmd_kill(pid_t keeper)
{
    /* A stopped keeper can neither replace its broker nor reap it. */
    child_stop(keeper);
    pid_t broker = child_of(keeper);
    if (broker) {
        require_ok(kill(broker, SIGKILL));
        WAIT_UNTIL(!process_runs(broker));
    }
    child_kill(keeper);
}

pid_t broker_pid(pid_t keeper)
{
    pid_t broker;
    WAIT_UNTIL((broker = child_of(keeper)) != 0 && process_runs(broker));
    return broker;
}

unsigned await_killed_worker(const pid_t *workers, unsigned count)
{
    int status;
    pid_t dead = wait(&status);
    require_no_child_failed();
    unsigned number = 0;
    while (workers[number] != dead)
        require_msg(++number < count, "shmd ended: %s", shmd_log());
    require_msg(WIFSIGNALED(status) && WTERMSIG(status) == SIGKILL, "a worker %s (status %#x)",
                WTERMSIG(status) == SIGALRM ? "hung" : "crashed", status);
    return number;
}

shm_heap *heap_attach(const char *name, unsigned flags)
{
    shm_heap *heap = shm_attach(name, flags);
    require_msg(heap, "shm_attach: %s", shm_last_error());
    return heap;
}

shm_heap *heap_start(const char *limit)
{
    shmd_start(NULL, text_of("--limit %s", limit));
    return heap_attach(NULL, 0);
}

struct shm_stats stats_of(shm_heap *heap)
{
    struct shm_stats stats;
    require_ok(shm_stats(heap, &stats, sizeof stats));
    return stats;
}

int64_t shmstat_number(const char *key)
{
    const char *text = run_ok("shmstat --json");
    json_object *summary = json_tokener_parse(text);
    json_object *value = json_object_object_get(summary, key);
    require_msg(json_object_is_type(value, json_type_int), "no number \"%s\" in: %s", key, text);
    int64_t number = json_object_get_int64(value);
    json_object_put(summary);
    return number;
}

void require_heap_sound(void)
{
    run_ok("shmstat --check");
}
