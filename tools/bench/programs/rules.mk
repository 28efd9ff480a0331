# What the section on whole programs runs, beside Debian's own.

bench-programs: $(BENCH_BIN)/shim.so $(BENCH_BIN)/patterns

# The compiler must not reason about malloc.
$(BUILD)/obj/tools/bench/programs/%.o: ALL_CFLAGS += -fno-builtin

$(BENCH_BIN)/shim.so: $(call objects,tools/bench/programs/shim.c) | $(LIB_SHARED)
	@mkdir -p $(@D)
	$(CC) $(ALL_CFLAGS) $(LDFLAGS) -shared -Wl,-z,now,-Bsymbolic-functions $^ $(BENCH_LIBSHM) -o $@

$(BENCH_BIN)/patterns: $(call objects,tools/bench/programs/patterns.c) $(BENCH_HARNESS)
	@mkdir -p $(@D)
	$(CC) $(ALL_CFLAGS) $(LDFLAGS) $^ -lm -o $@
