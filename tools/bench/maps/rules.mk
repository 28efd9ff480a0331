# The benchmarks of maps: one mix of calls on four stores, and libshm's map by itself.

BENCH_MAP_SHARED := $(call objects,tools/bench/maps/workers.c) $(BENCH_HARNESS)

bench-programs: $(BENCH_BIN)/map-mix $(BENCH_BIN)/map-cache

$(BUILD)/obj/tools/bench/maps/mix.o: tools/bench/maps/mix.cpp
	@mkdir -p $(@D)
	$(CXX) $(ALL_CPPFLAGS) -DNDEBUG $(ALL_CXXFLAGS) -MMD -MP -c $< -o $@

$(BENCH_BIN)/map-mix: $(BUILD)/obj/tools/bench/maps/mix.o $(BENCH_MAP_SHARED) | $(LIB_SHARED)
	@mkdir -p $(@D)
	$(CXX) $(ALL_CXXFLAGS) $(LDFLAGS) $^ $(BENCH_LIBSHM) -llmdb -o $@

$(BENCH_BIN)/map-cache: $(call objects,tools/bench/maps/cache.c) $(BENCH_MAP_SHARED) | $(LIB_SHARED)
	@mkdir -p $(@D)
	$(CC) $(ALL_CFLAGS) $(LDFLAGS) $^ $(BENCH_LIBSHM) -lm -o $@
