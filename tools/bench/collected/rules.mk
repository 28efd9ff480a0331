# One workload, for libshm's collected objects and for Boehm's collector.

bench-programs: $(BENCH_BIN)/churn-libshm $(BENCH_BIN)/churn-boehm

$(BENCH_BIN)/churn-libshm: $(call objects,tools/bench/collected/churn.c) $(BENCH_HARNESS) | $(LIB_SHARED)
	@mkdir -p $(@D)
	$(CC) $(ALL_CFLAGS) $(LDFLAGS) $^ $(BENCH_LIBSHM) -lm -o $@

$(BENCH_BIN)/churn-boehm: tools/bench/collected/churn.c $(BENCH_HARNESS)
	@mkdir -p $(@D)
	$(CC) $(ALL_CPPFLAGS) -DBENCH_BOEHM $(ALL_CFLAGS) $(LDFLAGS) $^ -lgc -lm -o $@
