/* Warm paths make no system call. A child repeats a workload with seccomp forbidding them all. */
#include "tests/support/objects.h"

#include <seccomp.h>

static volatile int *forbidden_call;
static shm_ref chan;

enum { TRAPPED = 99 };

static void note_call(int signal, siginfo_t *info, void *context)
{
    (void)signal, (void)context;
    *forbidden_call = info->si_syscall;
    _exit(TRAPPED);
}

static void forbid_system_calls(void)
{
    struct sigaction action = {.sa_sigaction = note_call, .sa_flags = SA_SIGINFO};
    require_ok(sigaction(SIGSYS, &action, NULL));
    scmp_filter_ctx filter = seccomp_init(SCMP_ACT_TRAP);
    require(filter);
    require_ok(seccomp_rule_add(filter, SCMP_ACT_ALLOW, SCMP_SYS(exit_group), 0));
    /* AddressSanitizer makes this call on the way into _exit. */
    require_ok(seccomp_rule_add(filter, SCMP_ACT_ALLOW, SCMP_SYS(sigaltstack), 0));
    require_ok(seccomp_load(filter));
}

/* The name of the first system call that a warm `workload` makes, or "none". */
static const char *first_system_call(void (*workload)(shm_heap *))
{
    pid_t keeper = shmd_start(NULL, "--limit 1G");
    shm_heap *heap = heap_attach(NULL, 0);
    chan = require_ref(shm_chan_new(heap, 16));
    require_ok(shm_set_gc_percent(heap, -1));
    /* To wait for a lock that the broker happens to hold would be a system call. */
    shmd_kill(keeper);
    forbidden_call = shared_memory(sizeof *forbidden_call);
    pid_t child;
    IN_CHILD (child) {
        workload(heap);
        workload(heap);
        forbid_system_calls();
        for (int round = 0; round < 20; round++)
            workload(heap);
    }
    int status = child_wait(child);
    if (status == 0)
        return "none";
    require_eq(status, TRAPPED);
    char *name = seccomp_syscall_resolve_num_arch(SCMP_ARCH_NATIVE, *forbidden_call);
    const char *kept = text_of("%s", name);
    free(name);
    return kept;
}

static void ask_for_parent(shm_heap *heap)
{
    (void)heap;
    getppid();
}

START_TEST(the_filter_catches_a_system_call)
{
    ck_assert_str_eq(first_system_call(ask_for_parent), "getppid");
}
END_TEST

static void use_manual_objects(shm_heap *heap)
{
    for (size_t size = 8; size <= MIB; size += size / 8) {
        chain_free(heap, chain_alloc(heap, size, size <= KIB ? 200 : 1).head);
        shm_ref ref = require_ref(shm_calloc(heap, size / 8, 1));
        require_ok(shm_free(heap, require_ref(shm_realloc(heap, ref, size))));
    }
}

START_TEST(a_warm_cache_allocates_and_frees_without_the_kernel)
{
    ck_assert_str_eq(first_system_call(use_manual_objects), "none");
}
END_TEST

static void use_references(shm_heap *heap)
{
    shm_ref node = require_ref(shm_new(heap, 16, 2));
    require_ok(shm_root_set(heap, "node", node));
    require_ok(shm_store(heap, node, 0, node));
    require_ok(shm_release(heap, node));
    require_ok(shm_enter(heap));
    require_eq(shm_load(heap, shm_root_get(heap, "node"), 0), node);
    require_ok(shm_cas(heap, node, 1, 0, node));
    require_ok(shm_leave(heap));
}

START_TEST(holds_sections_stores_and_roots_need_no_kernel)
{
    ck_assert_str_eq(first_system_call(use_references), "none");
}
END_TEST

static void use_channel(shm_heap *heap)
{
    while (shm_chan_send(heap, chan, chan, 0) == 0)
        continue;
    for (int i = 0; i < 16; i++)
        require_ok(shm_release(heap, require_ref(shm_chan_recv(heap, chan, -1))));
    require_error(shm_chan_recv(heap, chan, 0), 0, ETIMEDOUT);
}

START_TEST(a_channel_needs_no_kernel_while_no_one_sleeps)
{
    ck_assert_str_eq(first_system_call(use_channel), "none");
}
END_TEST

static void use_channel_after_a_sleep(shm_heap *heap)
{
    static bool slept;
    if (!slept)
        require_error(shm_chan_recv(heap, chan, 5), 0, ETIMEDOUT);
    slept = true;
    use_channel(heap);
}

START_TEST(a_past_sleeper_does_not_cost_a_channel_a_wake_for_ever)
{
    ck_assert_str_eq(first_system_call(use_channel_after_a_sleep), "none");
}
END_TEST

static void use_region(shm_heap *heap)
{
    shm_region *region = shm_region_new(heap);
    require(region);
    for (int i = 0; i < 1000; i++)
        require_ref(shm_region_alloc(region, 100));
    require_ok(shm_region_free(region));
}

START_TEST(a_warm_region_needs_no_kernel)
{
    ck_assert_str_eq(first_system_call(use_region), "none");
}
END_TEST

int main(void)
{
    return RUN_TESTS("syscalls", the_filter_catches_a_system_call,
                     a_warm_cache_allocates_and_frees_without_the_kernel,
                     holds_sections_stores_and_roots_need_no_kernel,
                     a_channel_needs_no_kernel_while_no_one_sleeps,
                     a_past_sleeper_does_not_cost_a_channel_a_wake_for_ever,
                     a_warm_region_needs_no_kernel);
}
