/* Durations are kept as floating-point numbers are: a shift and a few leading bits. */
#include "histogram.h"

#include "harness.h"

enum { COLUMNS = 1 << HISTOGRAM_PRECISION_BITS };

void histogram_add(struct histogram *histogram, uint64_t duration)
{
    unsigned shift = 0;
    while (duration >> shift >= COLUMNS)
        shift++;
    histogram->counts[shift][duration >> shift]++;
    histogram->total++;
}

void histogram_merge(struct histogram *into, const struct histogram *from)
{
    for (unsigned shift = 0; shift < HISTOGRAM_ROWS; shift++)
        for (unsigned column = 0; column < COLUMNS; column++)
            into->counts[shift][column] += from->counts[shift][column];
    into->total += from->total;
}

double histogram_quantile(const struct histogram *histogram, double fraction)
{
    uint64_t seen = 0;
    for (unsigned shift = 0; shift < HISTOGRAM_ROWS; shift++) {
        for (uint64_t column = 0; column < COLUMNS; column++) {
            seen += histogram->counts[shift][column];
            if (seen > 0 && (double)seen >= fraction * (double)histogram->total)
                return (double)(((column + 1) << shift) - 1);
        }
    }
    fail("no duration was measured");
}

void histogram_answer(const struct histogram *histogram)
{
    answer("samples", (double)histogram->total);
    answer("p50_ns", histogram_quantile(histogram, 0.5));
    answer("p99_ns", histogram_quantile(histogram, 0.99));
    answer("p999_ns", histogram_quantile(histogram, 0.999));
    answer("max_ns", histogram_quantile(histogram, 1));
}
