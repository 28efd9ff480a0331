/* Prometheus's text exposition format. */
#ifndef SHM_SHMSTAT_METRICS_H
#define SHM_SHMSTAT_METRICS_H

#include "tools/shmstat/document.h"

struct metric {
    const char *name; /* one that ends in _total is a counter */
    const char *key;
    const char *help;
};

/* One sample of each metric for each row, labelled with the heap and with the row's `labels`. */
void print_metrics(FILE *out, const struct metric *metrics, const char *heap, json_object *rows,
                   const char *const *labels);

#endif
