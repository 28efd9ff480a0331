/* The commands of a worker program. Each runs the same source on every allocator. */
#ifndef BENCH_WORKLOADS_H
#define BENCH_WORKLOADS_H

/* batch.c */
void run_batch(void);
void run_realloc(void);

/* replace.c */
void run_replace(void);
void run_latency(void);
void run_larson(void);

/* handoff.c */
void run_handoff(void);

/* fill.c */
void run_fill(void);

#endif
