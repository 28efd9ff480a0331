# Every call and every job of the broker, under a load of any size.

bench-programs: $(BENCH_BIN)/tenfold

$(BENCH_BIN)/tenfold: $(call objects,$(wildcard tools/bench/tenfold/*.c)) $(BENCH_HARNESS) \
		| $(LIB_SHARED)
	@mkdir -p $(@D)
	$(CC) $(ALL_CFLAGS) $(LDFLAGS) $^ $(BENCH_LIBSHM) -lm -o $@
