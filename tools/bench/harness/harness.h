/* What every measuring program needs: a command line, a clock, random numbers and an answer.
 *
 * A program is run as `PROGRAM COMMAND [NAME=NUMBER]...` and prints one JSON object of numbers.
 * Nothing here calls malloc, so the allocator under test serves only the workload. */
#ifndef BENCH_HARNESS_H
#define BENCH_HARNESS_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <sys/types.h>
#include <time.h>

#define KIB ((size_t)1 << 10)
#define MIB ((size_t)1 << 20)
#define GIB ((size_t)1 << 30)
#define NS_PER_MS UINT64_C(1000000)
#define NS_PER_SECOND UINT64_C(1000000000)
#define APART 128 /* bytes between writers: processors fetch cache lines in pairs */
#define SMALLEST_PAGE 4096
#define COUNT_OF(array) (sizeof(array) / sizeof((array)[0]))

struct command {
    const char *name;
    void (*run)(void);
    const char *options; /* the names it accepts, as "name=default name=default" */
};

/* Finds the command that the arguments name. Wrong usage lists the commands and exits with 2. */
const struct command *command_parse(int argc, char **argv, const struct command *commands,
                                    size_t count);

/* The value of one of the command's options. */
uint64_t option(const char *name);

/* Adds a figure to the answer, which answer_print writes out. */
void answer(const char *name, double value);
void answer_print(void);

/* A figure that has been added, or NULL. */
double *answer_find(const char *name);

/* A program that runs beside others says when it is ready, and stops when its input ends.
 * input_ended waits up to `timeout` milliseconds, or for ever if that is -1. */
void announce_ready(void);
bool input_ended(int timeout);

__attribute__((noreturn, cold, format(printf, 1, 2))) void fail(const char *format, ...);

/* Zeroed, resident memory that forked children share. It never counts as anonymous memory. */
void *shared_memory(size_t size);

/* This process's resident anonymous memory. */
uint64_t anonymous_bytes(void);

/* The processor time that a process has used. 0 means this one. */
uint64_t processor_ns(pid_t process);

void sleep_ns(uint64_t duration);

/* Binds the calling thread to one of the CPUs that the program may use, counted round robin. */
void pin_to_cpu(unsigned index);
unsigned cpu_count(void);

/* One turn of a busy wait. It yields now and then, in case the other side shares this CPU. */
void spin(unsigned *turns);

/* A seeded generator (SplitMix64). */
uint64_t random_next(uint64_t *state);
uint32_t random_uniform(uint64_t *state, uint32_t least, uint32_t most);
uint32_t random_log_uniform(uint64_t *state, uint32_t least, uint32_t most);

static inline uint64_t now_ns(void)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (uint64_t)time.tv_sec * NS_PER_SECOND + (uint64_t)time.tv_nsec;
}

static inline double ns_since(uint64_t start)
{
    return (double)(now_ns() - start);
}

#endif
