# shm_mutex beside a robust, process-shared pthread mutex.

bench-programs: $(BENCH_BIN)/locks

$(BENCH_BIN)/locks: $(call objects,tools/bench/locks/locks.c) $(BENCH_HARNESS) | $(LIB_SHARED)
	@mkdir -p $(@D)
	$(CC) $(ALL_CFLAGS) $(LDFLAGS) $^ $(BENCH_LIBSHM) -lm -o $@
