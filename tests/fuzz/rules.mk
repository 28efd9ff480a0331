# `make fuzz` runs each libFuzzer target on a fixed number of inputs, so a busy machine checks as
# much as an idle one. FUZZ_SCALE=N multiplies those numbers. The targets have a build of their own,
# which keeps the inputs that they find, so a later run goes on from them.

FUZZ_SCALE ?= 1
FUZZ_RUNS_heap := 4000
FUZZ_RUNS_protocol := 700000
FUZZ_NAMES := $(patsubst tests/fuzz/fuzz_%.c,%,$(wildcard tests/fuzz/fuzz_*.c))
FUZZ_RUNS = $(or $(FUZZ_RUNS_$*),$(error tests/fuzz/rules.mk must set FUZZ_RUNS_$*))
FUZZ_OPTIONS = -runs=$$(($(FUZZ_RUNS) * $(FUZZ_SCALE))) -timeout=20 -max_len=512 -len_control=0

.PHONY: fuzz $(FUZZ_NAMES:%=run-fuzzer-%)
fuzz:
	@$(MAKE) --no-print-directory BUILD=$(BUILD)/fuzz CC=clang CFLAGS='-O1 -g' \
		SANITIZE=fuzzer-no-link,address,undefined $(FUZZ_NAMES:%=run-fuzzer-%)

$(FUZZ_NAMES:%=$(BUILD)/tests/fuzz_%): $(BUILD)/tests/%: $(BUILD)/obj/tests/fuzz/%.o $(LIB_INTERNAL)
	@mkdir -p $(@D)
	$(link_test) -fsanitize=fuzzer

$(BUILD)/tests/fuzz_heap: $(TEST_SUPPORT) $(LIB_INSPECT) \
	$(call objects,tests/crash/damage_targets.c tests/crash/world.c $(UPKEEP_SOURCES))
$(BUILD)/tests/fuzz_heap: TEST_LDLIBS += $(WORLD_LDFLAGS)

$(FUZZ_NAMES:%=run-fuzzer-%): run-fuzzer-%: $(BUILD)/tests/fuzz_%
	@mkdir -p $(BUILD)/corpus/$*
	@$< $(FUZZ_OPTIONS) -artifact_prefix=$(BUILD)/$*- $(BUILD)/corpus/$* 2>$(BUILD)/$*.log || \
		{ tail -n 60 $(BUILD)/$*.log; false; }
	@echo "fuzz: $*: $$(tail -n 1 $(BUILD)/$*.log)"
