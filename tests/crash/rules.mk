# Tests that kill and stop processes. Each runs a seeded sample, and under `make soak` the whole.

CRASH_TESTS := $(patsubst tests/crash/test_%.c,%,$(wildcard tests/crash/test_*.c))
HARNESS_TESTS := kill_points $(filter planted_%,$(CRASH_TESTS))

UPKEEP_SOURCES := $(wildcard broker/upkeep/*.c broker/gc/*.c broker/kinds/*.c)
HARNESS_SOURCES := $(wildcard tests/crash/scenarios_*.c) \
	$(addprefix tests/crash/,accounting.c harness.c inline_broker.c instruction.c overtake.c \
	private_memory.c survivor.c tracer.c watch.c world.c)

wrap = $(foreach name,$(1),-Wl,--wrap=$(name))
WORLD_LDFLAGS := $(call wrap,contact_open clock_gettime)

$(CRASH_TESTS:%=$(BUILD)/tests/test_%): $(BUILD)/tests/%: $(BUILD)/obj/tests/crash/%.o \
		$(TEST_SUPPORT) $(LIB_INSPECT) $(LIB_INTERNAL)
	@mkdir -p $(@D)
	$(link_test)

# With -z now, no victim strays into the dynamic linker.
$(HARNESS_TESTS:%=$(BUILD)/tests/test_%): $(call objects,$(HARNESS_SOURCES) $(UPKEEP_SOURCES))
$(HARNESS_TESTS:%=$(BUILD)/tests/test_%): TEST_LDLIBS += -Wl,-z,now $(WORLD_LDFLAGS) \
	$(call wrap,futex_wait)
$(filter $(BUILD)/tests/test_planted_%,$(HARNESS_TESTS:%=$(BUILD)/tests/test_%)): \
		$(call objects,tests/crash/planted.c)
$(BUILD)/tests/test_planted_bugs: TEST_LDLIBS += \
	$(call wrap,undo_rollback undo_take_pages channel_send mark_span_again gc_shade mark_hazards) \
	$(call wrap,mcentral_tidy tables_sweep shard_tx_begin)
$(BUILD)/tests/test_random_kills: $(call objects,tests/crash/accounting.c tests/crash/load.c)
$(BUILD)/tests/test_scribbles: $(call objects,tests/crash/damage_targets.c)

.PHONY: $(CRASH_TESTS:%=check-%)
$(CRASH_TESTS:%=check-%): check-%: $(BUILD)/tests/test_% all
	@$<

# `make check-kill_points-AREA` takes only the scenarios of scenarios_AREA.c.
CRASH_AREAS := $(patsubst tests/crash/scenarios_%.c,%,$(wildcard tests/crash/scenarios_*.c))

.PHONY: $(CRASH_AREAS:%=check-kill_points-%)
$(CRASH_AREAS:%=check-kill_points-%): check-kill_points-%: $(BUILD)/tests/test_kill_points all
	@SHM_CRASH_AREA=$* $<

# The harness is for the instructions that are released, not for a sanitizer's.
test-programs: $(CRASH_TESTS:%=$(BUILD)/tests/test_%)
check: $(addprefix check-,$(filter-out $(HARNESS_TESTS),$(CRASH_TESTS)))
check-slow: $(if $(SANITIZE),,check-kill_points)
check-tools: $(addprefix check-,$(filter planted_%,$(CRASH_TESTS)))
