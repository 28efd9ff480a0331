/* shmstat on a real terminal, which is a pane of a private tmux. */
#include "tests/support/sample_heap.h"

static const char *tmux(const char *command)
{
    return run_ok("tmux -u -f /dev/null -S %s/tmux %s", runtime_dir(), command);
}

/* Runs a line of sh at 80x24, says how it ended, and keeps the pane. */
static void open_terminal(const char *line)
{
    unsetenv("TMUX");
    unsetenv("NO_COLOR");
    require_ok(setenv("SHELL", "/bin/sh", 1));
    tmux(text_of("new-session -d -x 80 -y 24 '%s; printf \"ended with $?\"; read -r line'", line));
}

static const char *wait_for_text(const char *text)
{
    const char *screen;
    WAIT_UNTIL(strstr(screen = tmux("capture-pane -p"), text));
    return screen;
}

static bool screen_has_colour(void)
{
    return strstr(tmux("capture-pane -p -e"), "\033[32m") != NULL;
}

static void attach_many_clients(void)
{
    for (int i = 0; i < 40; i++)
        heap_attach(NULL, 0);
}

START_TEST(the_fullest_summary_fits_one_screen_in_colour)
{
    struct sample_heap sample = sample_heap_start("--limit 64M");
    program_invocation_short_name = "a-worker-with-a-very-long-name-indeed";
    attach_many_clients();
    sample.heap->header->counters.damage_reports = 1;
    shmd_stop(sample.keeper);
    open_terminal("shmstat");
    const char *screen = wait_for_text("ended with 0");
    require_contains(screen, "heap default");
    require_contains(screen, "and 38 more");
    require(screen_has_colour());
    tmux("kill-server");
}
END_TEST

START_TEST(no_color_is_honoured)
{
    sample_heap_start("--limit 64M");
    open_terminal("export NO_COLOR=1; shmstat --map; shmstat --watch");
    wait_for_text("q:quit");
    require(!screen_has_colour());
    tmux("send-keys q");
    require_contains(wait_for_text("ended with 0"), "small objects");
    require(!strchr(tmux("capture-pane -p -e"), '\033'));
    tmux("kill-server");
}
END_TEST

START_TEST(watch_shows_rates_and_follows_keys_and_resizes)
{
    struct sample_heap sample = sample_heap_start("--limit 64M");
    attach_many_clients();
    require_ok(shm_root_set(sample.handle, "\033[2J\n", sample.small));
    open_terminal("shmstat --watch --interval 0.1");
    wait_for_text("objects +0,");
    require(screen_has_colour());
    WAIT_UNTIL(shm_alloc(sample.handle, 8) && !strstr(wait_for_text("objects +"), "objects +0,"));

    tmux("send-keys r");
    wait_for_text("\\x1b[2J\\n");
    tmux("send-keys p");
    wait_for_text("j/k:scroll");
    tmux("send-keys j");
    WAIT_UNTIL(!strstr(tmux("capture-pane -p"), "THREADS"));
    tmux("resize-window -x 100 -y 50");
    WAIT_UNTIL(!strstr(wait_for_text("THREADS"), "j/k:scroll"));
    tmux("resize-window -x 6 -y 2");
    wait_for_text("Per se\nq:quit\n");
    tmux("resize-window -x 80 -y 24");
    tmux("send-keys s");
    wait_for_text("kept by threads for their next allocations");
    tmux("send-keys q");
    wait_for_text("ended with 0");
    tmux("kill-server");
}
END_TEST

START_TEST(watch_refuses_a_pipe)
{
    heap_start("64M");
    struct outcome outcome = run("shmstat --watch");
    require_eq(outcome.status, 1);
    require_contains(outcome.err, "needs a terminal");
}
END_TEST

int main(void)
{
    return RUN_TESTS("shmstat on a terminal", the_fullest_summary_fits_one_screen_in_colour,
                     no_color_is_honoured, watch_shows_rates_and_follows_keys_and_resizes,
                     watch_refuses_a_pipe);
}
