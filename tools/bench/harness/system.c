/* Memory, CPUs and waiting, as the measuring programs need them. */
#include "harness.h"

#include <errno.h>
#include <fcntl.h>
#include <sched.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

enum { SPINS_PER_YIELD = 4096, STATUS_BYTES = 4096, DECIMAL = 10 };

/* Read before main, since pinning narrows what the kernel reports. */
static cpu_set_t allowed_cpus;

__attribute__((constructor)) static void read_allowed_cpus(void)
{
    if (sched_getaffinity(0, sizeof allowed_cpus, &allowed_cpus) != 0)
        fail("cannot read the CPU affinity: %s", strerror(errno));
}

unsigned cpu_count(void)
{
    return (unsigned)CPU_COUNT(&allowed_cpus);
}

void pin_to_cpu(unsigned index)
{
    unsigned to_skip = index % cpu_count();
    size_t cpu = 0;
    while (!CPU_ISSET(cpu, &allowed_cpus) || to_skip-- > 0)
        cpu++;
    cpu_set_t only;
    CPU_ZERO(&only);
    CPU_SET(cpu, &only);
    if (sched_setaffinity(0, sizeof only, &only) != 0)
        fail("cannot bind to CPU %zu: %s", cpu, strerror(errno));
}

void *shared_memory(size_t size)
{
    void *memory =
        mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS | MAP_POPULATE, -1, 0);
    if (memory == MAP_FAILED)
        fail("cannot map %zu bytes: %s", size, strerror(errno));
    return memory;
}

uint64_t anonymous_bytes(void)
{
    static const char label[] = "RssAnon:";
    char status[STATUS_BYTES] = "";
    int file = open("/proc/self/status", O_RDONLY | O_CLOEXEC);
    if (file < 0 || read(file, status, sizeof status - 1) < 0)
        fail("cannot read /proc/self/status: %s", strerror(errno));
    close(file);
    const char *line = strstr(status, label);
    if (!line)
        fail("/proc/self/status has no %s", label);
    return strtoull(line + strlen(label), NULL, DECIMAL) * KIB;
}

uint64_t processor_ns(pid_t process)
{
    clockid_t clock;
    struct timespec time;
    if (clock_getcpuclockid(process, &clock) != 0 || clock_gettime(clock, &time) != 0)
        fail("cannot read the processor time of process %d", process);
    return (uint64_t)time.tv_sec * NS_PER_SECOND + (uint64_t)time.tv_nsec;
}

void sleep_ns(uint64_t duration)
{
    struct timespec time = {(time_t)(duration / NS_PER_SECOND), (long)(duration % NS_PER_SECOND)};
    nanosleep(&time, NULL);
}

void spin(unsigned *turns)
{
    if (++*turns % SPINS_PER_YIELD == 0)
        sched_yield();
}
