/* A histogram of durations in nanoseconds: exact below 256, and within 1% above. */
#ifndef BENCH_HISTOGRAM_H
#define BENCH_HISTOGRAM_H

#include <stdint.h>

enum { HISTOGRAM_PRECISION_BITS = 8, HISTOGRAM_ROWS = 64 - HISTOGRAM_PRECISION_BITS + 1 };

struct histogram {
    uint64_t total;
    uint64_t counts[HISTOGRAM_ROWS][1 << HISTOGRAM_PRECISION_BITS]; /* [shift][duration >> shift] */
};

void histogram_add(struct histogram *histogram, uint64_t duration);
void histogram_merge(struct histogram *into, const struct histogram *from);

/* The least duration that `fraction` of the samples do not exceed. */
double histogram_quantile(const struct histogram *histogram, double fraction);

/* Answers with samples, p50_ns, p99_ns, p999_ns and max_ns. */
void histogram_answer(const struct histogram *histogram);

#endif
