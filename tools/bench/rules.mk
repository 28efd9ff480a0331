# The benchmark. `make bench BENCH='core --workload small'` runs a part; BENCH=--help lists them.

BENCH_BIN := $(BUILD)/bench/bin
BENCH_DRIVER = $(PYTHON) -B tools/bench/run.py --build $(BUILD)
BENCH_HARNESS := $(call objects,$(wildcard tools/bench/harness/*.c))
BENCH_MALLOCS := mimalloc tcmalloc jemalloc glibc
BENCH_LIBSHM := -L$(BUILD)/lib -lshm -Wl,-rpath,'$$ORIGIN/../../lib'
BENCH_PROGRAMS := $(addprefix $(BENCH_BIN)/worker-,libshm inline traced boost $(BENCH_MALLOCS)) \
	$(addprefix $(BENCH_BIN)/,probe insider)

.PHONY: bench bench-programs bench-docs
bench: bench-programs
	$(BENCH_DRIVER) $(BENCH)

bench-programs: all python $(BENCH_PROGRAMS)

# Copies the last run's figures and chart into docs/.
bench-docs:
	$(PYTHON) -B tools/bench/refresh_docs.py $(BUILD)/bench docs

# The workloads are compiled once for each interface. The compiler must not reason about malloc.
bench_workloads = $(patsubst tools/bench/worker/%.c,$(BUILD)/obj/bench-$(1)/%.o, \
	$(filter-out tools/bench/worker/allocator_%,$(wildcard tools/bench/worker/*.c)))

define bench_interface
$$(BUILD)/obj/bench-$(1)/%.o: tools/bench/worker/%.c
	@mkdir -p $$(@D)
	$$(CC) $$(ALL_CPPFLAGS) $(2) $$(ALL_CFLAGS) -fno-builtin -MMD -MP -c $$< -o $$@
endef
$(eval $(call bench_interface,libshm,-DBENCH_LIBSHM))
$(eval $(call bench_interface,inline,-DBENCH_LIBSHM -DBENCH_INLINE))
$(eval $(call bench_interface,boost,-DBENCH_BOOST))
$(eval $(call bench_interface,malloc,))

$(BENCH_BIN)/worker-libshm: $(call bench_workloads,libshm)
$(BENCH_BIN)/worker-inline: $(call bench_workloads,inline)
$(BENCH_BIN)/worker-libshm $(BENCH_BIN)/worker-inline: $(BENCH_HARNESS) \
		$(call objects,tools/bench/worker/allocator_libshm.c) | $(LIB_SHARED)
	@mkdir -p $(@D)
	$(CC) $(ALL_CFLAGS) $(LDFLAGS) $^ $(BENCH_LIBSHM) -lm -o $@

$(BUILD)/obj/bench-boost/allocator_boost.o: tools/bench/worker/allocator_boost.cpp
	@mkdir -p $(@D)
	$(CXX) $(ALL_CPPFLAGS) -DNDEBUG $(ALL_CXXFLAGS) -MMD -MP -c $< -o $@

$(BENCH_BIN)/worker-boost: $(call bench_workloads,boost) $(BENCH_HARNESS) \
		$(BUILD)/obj/bench-boost/allocator_boost.o
	@mkdir -p $(@D)
	$(CXX) $(ALL_CXXFLAGS) $(LDFLAGS) $^ -o $@

bench_library_mimalloc := -lmimalloc
bench_library_tcmalloc := -ltcmalloc_minimal
bench_library_jemalloc := -ljemalloc

$(addprefix $(BENCH_BIN)/worker-,$(BENCH_MALLOCS)): $(BENCH_BIN)/worker-%: \
		$(call bench_workloads,malloc) $(BENCH_HARNESS) \
		$(call objects,tools/bench/worker/allocator_malloc.c)
	@mkdir -p $(@D)
	$(CC) $(ALL_CFLAGS) $(LDFLAGS) $^ $(bench_library_$*) -ldl -lm -o $@

$(BENCH_BIN)/probe: $(call objects,$(wildcard tools/bench/probe/*.c)) $(BENCH_HARNESS) | $(LIB_SHARED)
	@mkdir -p $(@D)
	$(CC) $(ALL_CFLAGS) $(LDFLAGS) $^ $(BENCH_LIBSHM) -lm -o $@

# In this copy of the library, gcc calls the tracer before every store.
BENCH_TRACE_STORES := -fsanitize=kernel-address $(addprefix --param=asan-,instrument-reads=0 \
	instrumentation-with-call-threshold=0 stack=0 globals=0)

$(BUILD)/obj/bench-traced/%.o: %.c
	@mkdir -p $(@D)
	gcc $(ALL_CPPFLAGS) -std=gnu11 -O2 $(BENCH_TRACE_STORES) -MMD -MP -c $< -o $@

$(BENCH_BIN)/worker-traced: $(call bench_workloads,libshm) $(BENCH_HARNESS) \
		$(call objects,tools/bench/worker/allocator_libshm.c tools/bench/tracer/tracer.c) \
		$(LIB_OBJECTS:$(BUILD)/obj/%=$(BUILD)/obj/bench-traced/%)
	@mkdir -p $(@D)
	$(CC) $(ALL_CFLAGS) $(LDFLAGS) -Wl,--wrap=allocator_open,--wrap=allocator_close $^ -lm -o $@

$(BENCH_BIN)/insider: $(call objects,$(wildcard tools/bench/insider/*.c)) $(BENCH_HARNESS) \
		$(LIB_INTERNAL)
	@mkdir -p $(@D)
	$(CC) $(ALL_CFLAGS) $(LDFLAGS) $^ -lm -o $@

include $(wildcard tools/bench/*/rules.mk)
