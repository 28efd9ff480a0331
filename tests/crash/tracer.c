/* The tracer. On x86-64 it uses hardware breakpoints, or a trap instruction where those do not
 * work. Elsewhere it single-steps, which is slow but reaches the same instructions. */
#include "tests/crash/tracer.h"

#include "tests/crash/instruction.h"
#include "tests/crash/private_memory.h"
#include "tests/support/support.h"

#include <elf.h>
#include <limits.h>
#include <linux/hw_breakpoint.h>
#include <linux/perf_event.h>
#include <stddef.h>
#include <sys/ptrace.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <sys/user.h>
#include <sys/wait.h>
#include <ucontext.h>

enum { BEGIN_SIGNAL = SIGUSR1, END_SIGNAL = SIGUSR2, DEBUG_CONTROL = 7, HITS_WORTH_COUNTING = 16 };

enum { BUCKETS = 1 << 14 };

void trace_begin(void)
{
    require_ok(ptrace(PTRACE_TRACEME, 0, NULL, NULL));
    syscall(SYS_tgkill, getpid(), gettid(), BEGIN_SIGNAL);
}

void trace_begin_after_fault(void *context)
{
#if defined(__x86_64__)
    /* A fault sets this flag, which would hide a breakpoint on the instruction that is retried. */
    const greg_t resume_flag = 1 << 16;
    ((ucontext_t *)context)->uc_mcontext.gregs[REG_EFL] &= ~resume_flag;
#else
    (void)context;
#endif
    trace_begin();
}

void trace_end(void)
{
    for (;;)
        (void)raise(END_SIGNAL);
}

static int await_stop(pid_t *thread)
{
    int status;
    *thread = waitpid(*thread, &status, __WALL);
    require_no_child_failed();
    require_msg(*thread > 0 && WIFSTOPPED(status), "the victim ended with status %#x", status);
    return WSTOPSIG(status);
}

pid_t tracer_await(void)
{
    pid_t thread = -1;
    require_eq(await_stop(&thread), BEGIN_SIGNAL);
    require_ok(ptrace(PTRACE_SETOPTIONS, thread, NULL, PTRACE_O_EXITKILL));
    return thread;
}

static void resume(pid_t thread, enum __ptrace_request how)
{
    require_ok(ptrace(how, thread, NULL, NULL));
    int signal = await_stop(&thread);
    require_msg(signal != END_SIGNAL, "the victim did not take the path that was recorded");
    require_msg(signal == SIGTRAP, "the victim got SIG%s", sigabbrev_np(signal));
}

static struct user_regs_struct registers_of(pid_t thread)
{
    struct user_regs_struct registers;
    struct iovec buffer = {&registers, sizeof registers};
    require_ok(ptrace(PTRACE_GETREGSET, thread, NT_PRSTATUS, &buffer));
    return registers;
}

static struct step_record next_step(pid_t thread)
{
    struct user_regs_struct registers = registers_of(thread);
#if defined(__x86_64__)
    return (struct step_record){.address = registers.rip, .stack = registers.rsp};
#else
    return (struct step_record){.address = registers.pc, .stack = registers.sp};
#endif
}

static uintptr_t next_address(pid_t thread)
{
    return next_step(thread).address;
}

/* A repeated string instruction traps after each element, but is one instruction. */
static struct step_record step_from(pid_t thread, uintptr_t address)
{
    struct step_record next;
    do
        resume(thread, PTRACE_SINGLESTEP);
    while ((next = next_step(thread)).address == address);
    return next;
}

/* Chains of the recorded steps whose addresses share a bucket, latest first. A link is a step's
 * number plus one. */
static struct {
    uint32_t latest[BUCKETS], earlier[MAX_STEPS];
} chains;

/* Appends a step, and fills in its anchor, its hits and its turn. */
static void append(struct trace *trace, struct step_record step)
{
    uint32_t number = trace->count++;
    uint32_t *latest = &chains.latest[step.address % BUCKETS];
    step.anchor = number;
    for (uint32_t link = *latest; link && !step.turn; link = chains.earlier[link - 1]) {
        const struct step_record *earlier = &trace->steps[link - 1];
        if (earlier->address == step.address && !step.hits) {
            step.anchor = trace->steps[number - 1].anchor;
            step.hits = link - 1 > step.anchor ? earlier->hits + 1 : 1;
        }
        if (earlier->address == step.address && earlier->stack == step.stack)
            step.turn = earlier->turn + 1;
    }
    trace->steps[number] = step;
    chains.earlier[number] = *latest;
    *latest = number + 1;
}

static enum effect next_effect(pid_t thread, uintptr_t address)
{
    if (instruction_is_private(address))
        return EFFECT_PRIVATE;
    struct user_regs_struct registers = registers_of(thread);
    return instruction_effect(&registers);
}

void tracer_record(pid_t thread, struct trace *trace, uintptr_t until, uint32_t most,
                   bool (*has_changed)(void))
{
    enum effect last = EFFECT_CALLS_KERNEL; /* in trace_begin */
    uint32_t same_stop = 0, same_kill = 0;
    trace->count = 0;
    memset(chains.latest, 0, sizeof chains.latest);
    for (struct step_record step = next_step(thread);; step = step_from(thread, step.address)) {
        require_msg(trace->count < MAX_STEPS, "the victim runs for too long");
        if (last == EFFECT_CALLS_KERNEL)
            private_memory_survey(thread);
        /* Even a read changes the heap if it fills a hole. */
        step.changed = last != EFFECT_PRIVATE && has_changed();
        step.same_stop = same_stop = last != EFFECT_PRIVATE ? trace->count : same_stop;
        step.same_kill = same_kill = last > EFFECT_READS || step.changed ? trace->count : same_kill;
        last = next_effect(thread, step.address);
        append(trace, step);
        if (step.address == (uintptr_t)trace_end || step.address == until || trace->count == most)
            return;
    }
}

#if defined(__x86_64__)
static bool set_debug_register(pid_t thread, size_t number, uintptr_t value)
{
    size_t offset = offsetof(struct user, u_debugreg) + number * sizeof value;
    return ptrace(PTRACE_POKEUSER, thread, offset, value) == 0;
}

static bool breakpoints_fire;

/* Some hypervisors, such as PVM, accept a breakpoint and never raise it. */
__attribute__((constructor)) static void try_a_breakpoint(void)
{
    int status;
    pid_t child = _Fork();
    if (child == 0) {
        if (ptrace(PTRACE_TRACEME, 0, NULL, NULL) == 0 && kill(getpid(), BEGIN_SIGNAL) == 0)
            trace_end();
        _exit(0);
    }
    if (child < 0 || waitpid(child, &status, 0) != child || !WIFSTOPPED(status))
        return;
    breakpoints_fire = set_debug_register(child, 0, (uintptr_t)trace_end) &&
                       set_debug_register(child, DEBUG_CONTROL, 1) &&
                       ptrace(PTRACE_CONT, child, NULL, NULL) == 0 &&
                       waitpid(child, &status, 0) == child && WSTOPSIG(status) == SIGTRAP;
    kill(child, SIGKILL);
    waitpid(child, NULL, 0);
}

/* The kernel counts the hits, which halves their cost. Not every user may ask for that. */
static bool run_with_counter(pid_t thread, uintptr_t address, uint32_t hits)
{
    struct perf_event_attr event = {
        .type = PERF_TYPE_BREAKPOINT,
        .size = sizeof event,
        .sample_period = hits,
        .exclude_kernel = 1,
        .remove_on_exec = 1,
        .sigtrap = 1,
        .bp_type = HW_BREAKPOINT_X,
        .bp_addr = address,
        .bp_len = sizeof address,
    };
    int counter = (int)syscall(SYS_perf_event_open, &event, thread, -1, -1, 0);
    if (counter < 0)
        return false;
    require(set_debug_register(thread, DEBUG_CONTROL, 0));
    resume(thread, PTRACE_CONT);
    close(counter);
    return true;
}

/* A child that the thread forks meanwhile gets the original word back. */
static void continue_to_trap(pid_t thread, uintptr_t word_address, long original)
{
    for (;;) {
        siginfo_t why;
        unsigned long message;
        resume(thread, PTRACE_CONT);
        require_ok(ptrace(PTRACE_GETSIGINFO, thread, NULL, &why));
        if (why.si_code != (SIGTRAP | PTRACE_EVENT_FORK << 8))
            return;
        require_ok(ptrace(PTRACE_GETEVENTMSG, thread, NULL, &message));
        pid_t child = (pid_t)message;
        await_stop(&child);
        require_ok(ptrace(PTRACE_POKETEXT, child, word_address, original));
        require_ok(ptrace(PTRACE_DETACH, child, NULL, NULL));
    }
}

static void run_with_trap(pid_t thread, uintptr_t address, uint32_t hits)
{
    const unsigned long int3 = 0xcc;
    uintptr_t word_address = address - address % sizeof(long);
    unsigned shift = address % sizeof(long) * CHAR_BIT;
    long original = ptrace(PTRACE_PEEKTEXT, thread, word_address, NULL);
    unsigned long patched = ((unsigned long)original & ~(0xffUL << shift)) | int3 << shift;
    require_ok(ptrace(PTRACE_SETOPTIONS, thread, NULL, PTRACE_O_EXITKILL | PTRACE_O_TRACEFORK));
    for (bool is_there = next_address(thread) == address; hits > 0; hits--, is_there = true) {
        if (is_there)
            step_from(thread, address);
        require_ok(ptrace(PTRACE_POKETEXT, thread, word_address, patched));
        continue_to_trap(thread, word_address, original);
        require_ok(ptrace(PTRACE_POKETEXT, thread, word_address, original));
        require_ok(ptrace(PTRACE_POKEUSER, thread, offsetof(struct user, regs.rip), address));
    }
    require_ok(ptrace(PTRACE_SETOPTIONS, thread, NULL, PTRACE_O_EXITKILL));
}

static bool run_with_breakpoint(pid_t thread, uintptr_t address, uint32_t hits)
{
    if (!breakpoints_fire) {
        run_with_trap(thread, address, hits);
        return true;
    }
    if (hits >= HITS_WORTH_COUNTING && run_with_counter(thread, address, hits))
        return true;
    if (!set_debug_register(thread, 0, address) || !set_debug_register(thread, DEBUG_CONTROL, 1))
        return false;
    for (; hits > 0; hits--)
        resume(thread, PTRACE_CONT);
    return true;
}
#else
#define run_with_breakpoint(thread, address, hits) false
#endif

void tracer_run_to(pid_t thread, uintptr_t address, uint32_t hits)
{
    if (run_with_breakpoint(thread, address, hits))
        return;
    for (uintptr_t at = next_address(thread); hits > 0; hits -= at == address)
        at = step_from(thread, at).address;
}

void tracer_run_to_step(pid_t thread, const struct trace *trace, uint32_t step)
{
    const struct step_record *goal = &trace->steps[step];
    if (goal->anchor > 0)
        tracer_run_to(thread, trace->steps[goal->anchor].address, 1);
    if (goal->hits > 0)
        tracer_run_to(thread, goal->address, goal->hits);
    require(next_address(thread) == goal->address);
}

void tracer_finish(pid_t thread)
{
    tracer_run_to(thread, (uintptr_t)trace_end, next_address(thread) != (uintptr_t)trace_end);
}

void tracer_kill(pid_t process, pid_t thread)
{
    require_ok(kill(process, SIGKILL));
    if (thread != process)
        require_eq(waitpid(thread, NULL, __WALL), thread);
    require_eq(child_wait(process), KILLED_BY(SIGKILL));
}
