# Several victims at once. These programs and their shmd are linked with a copy of the library and
# the broker that is compiled with hook.h.

HOOKED := $(BUILD)/obj/hooked
HOOKED_LIB := $(LIB_OBJECTS:$(BUILD)/obj/%=$(HOOKED)/%) \
	$(call objects,tests/victims/bugs.c tests/victims/interrupt.c)
HOOKED_BROKER := $(BROKER_OBJECTS:$(BUILD)/obj/%=$(HOOKED)/%)
HOOKED_SHMD := $(BUILD)/tests/hooked/shmd

VICTIMS_TESTS := victims victims_planted
VICTIMS_SOURCES := $(sort $(wildcard tests/victims/load*.c)) tests/crash/accounting.c \
	$(addprefix tests/victims/,harness.c ledger.c values.c)
VICTIMS_LDFLAGS = $(shell sed -n 's/^WRAP(\(.*\));/-Wl,--wrap=\1/p' tests/victims/bugs.c)

# The hooks hide from gcc that a narrow value is not negative. -O1 is quicker to compile.
$(HOOKED)/%.o: %.c | $(PACKAGES_FOUND)
	@mkdir -p $(@D)
	$(CC) $(ALL_CPPFLAGS) -DHOOK_ATOMICS -include tests/victims/hook.h $(ALL_CFLAGS) -O1 -g1 \
		-Wno-sign-conversion -MMD -MP -c $< -o $@

$(HOOKED_BROKER): ALL_CPPFLAGS += $(call pkg_cflags,$(BROKER_MODULES))

$(HOOKED_SHMD): $(HOOKED_BROKER) $(HOOKED_LIB) $(call objects,tests/victims/shmd.c) \
		$(LIB_COMMAND) $(LIB_MIGRATE) $(TEST_SUPPORT)
	@mkdir -p $(@D)
	$(link_test) $(call pkg_libs,$(BROKER_MODULES)) $(VICTIMS_LDFLAGS) -Wl,--wrap=broker_run

$(VICTIMS_TESTS:%=$(BUILD)/tests/test_%): $(BUILD)/tests/%: $(BUILD)/obj/tests/victims/%.o \
		$(call objects,$(VICTIMS_SOURCES)) $(HOOKED_LIB) $(TEST_SUPPORT) | $(HOOKED_SHMD)
	$(link_test) $(VICTIMS_LDFLAGS)

.PHONY: $(VICTIMS_TESTS:%=check-%) soak-victims
$(VICTIMS_TESTS:%=check-%): check-%: $(BUILD)/tests/test_% all
	@$<

# A sanitizer's runtime has locks of its own, which a fork beside a stopped thread would inherit.
check-slow: $(if $(SANITIZE),,check-victims)
check-tools: check-victims_planted

soak-victims: $(VICTIMS_TESTS:%=$(BUILD)/tests/test_%) all
	@status=0; for name in $(VICTIMS_TESTS); do \
		SHM_SOAK=1 $(BUILD)/tests/test_$$name || status=1; done; exit $$status
