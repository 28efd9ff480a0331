/* Measuring by processor time, which other work on the machine disturbs least. */
#include "tenfold.h"

#include <sys/resource.h>

/* A batch that takes this many times the least length is its own average, and is not repeated. */
enum { BATCHES = 5, LONG_BATCH = 200, NS_PER_US = 1000 };

static struct loop {
    const char *label;
    unsigned payers, batches;
    uint64_t turns, left; /* of this batch */
    uint64_t began;
} loop;

static uint64_t ns_of(struct timeval time)
{
    return (uint64_t)time.tv_sec * NS_PER_SECOND + (uint64_t)time.tv_usec * NS_PER_US;
}

uint64_t time_used(unsigned payers)
{
    struct rusage children = {0};
    if (payers & CHILDREN)
        getrusage(RUSAGE_CHILDREN, &children);
    return ns_of(children.ru_utime) + ns_of(children.ru_stime) +
           (payers & BROKER ? processor_ns((pid_t)option("broker")) : 0) +
           (payers & CALLER ? processor_ns(0) : 0);
}

void note_time(const char *label, double ns)
{
    double *figure = answer_find(label);
    if (!figure)
        answer(label, ns);
    else if (ns < *figure)
        *figure = ns;
}

void measure(const char *label, unsigned payers)
{
    loop = (struct loop){label, payers, 0, 1, 1, time_used(payers)};
}

static bool begin_next_batch(void)
{
    uint64_t used = time_used(loop.payers) - loop.began;
    uint64_t least = option("batch_us") * NS_PER_US;
    if (used < least) {
        loop.turns *= 2;
    } else {
        note_time(loop.label, (double)used / (double)loop.turns);
        loop.batches += used < LONG_BATCH * least ? 1 : BATCHES;
    }
    loop.left = loop.turns;
    loop.began = time_used(loop.payers);
    return loop.batches < BATCHES;
}

bool goes_on(void)
{
    if (loop.left == 0 && !begin_next_batch())
        return false;
    loop.left--;
    return true;
}
