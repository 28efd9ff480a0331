# Each tests/FOLDER/test_NAME.c is a Check program. `make check-NAME` runs one,
# `make check-FOLDER/` those of a folder, and `make check check-slow` all.
# CK_RUN_CASE, CK_VERBOSITY=verbose, SHM_TEST_ONLY and SHM_TEST_SEED narrow or repeat a run, and
# SHM_TEST_TIMES=1 prints each test's time.
#
# A program that needs more than the library and tests/support says so in a rules.mk:
#     $(BUILD)/tests/test_NAME: $(call objects,more.c)
#     $(BUILD)/tests/test_NAME: TEST_LDLIBS += -lmore

TEST_SOURCES := $(filter-out tests/crash/% tests/victims/%,$(wildcard tests/*/test_*.c))
TEST_NAMES := $(patsubst test_%.c,%,$(notdir $(TEST_SOURCES)))
TEST_PROGRAMS := $(TEST_NAMES:%=$(BUILD)/tests/test_%)
TEST_SUPPORT := $(BUILD)/obj/libtest-support.a
TEST_LDLIBS = $(call pkg_libs,check json-c)

# pytest names its skips too, for .ci/check-skips.
export PYTEST_ADDOPTS += -rfEs $(if $(filter 1,$(SHM_TEST_TIMES)),--durations=0)

# The programs that share a handle between threads. CI runs them under ThreadSanitizer.
THREADED_TESTS := $(filter threads%,$(TEST_NAMES))

# The tests' own code takes longer to optimise than to run. Those that test inline code, or that
# step through instructions, are optimised as the library is, except under a sanitizer.
OPTIMISED_TESTS := %/test_inline.c %/test_check_busy.c %/test_migration.c
$(call objects,$(filter-out $(OPTIMISED_TESTS),$(TEST_SOURCES))): ALL_CFLAGS += -O0
ifdef SANITIZE
$(BUILD)/obj/tests/%.o: ALL_CFLAGS += -O0
$(BUILD)/obj/tests/%.o: ALL_CXXFLAGS += -O0
endif

SLOW_TESTS := capacity check_busy

link_test = $(CC) $(ALL_CFLAGS) $(LDFLAGS) $(filter %.o,$^) \
	-Wl,--start-group $(filter %.a,$^) -Wl,--end-group $(TEST_LDLIBS) -o $@

.PHONY: test-programs $(TEST_NAMES:%=check-%)
check-slow: $(SLOW_TESTS:%=check-%)
check-threaded: $(THREADED_TESTS:%=check-%)
test-programs: $(TEST_PROGRAMS)

$(BUILD)/obj/tests/%.o: ALL_CPPFLAGS += \
	-DUSER_CC='"$(CC) $(SANITIZE_FLAGS)"' -DUSER_CXX='"$(CXX) $(SANITIZE_FLAGS)"'
$(BUILD)/obj/tests/support/sandbox.o: ALL_CPPFLAGS += \
	-DBUILD_DIR='"$(abspath $(BUILD))"' -DSOURCE_DIR='"$(CURDIR)"'

$(TEST_SUPPORT): $(call objects,$(filter-out $(TEST_SOURCES),$(wildcard tests/support/*.c)))
	rm -f $@ && $(AR) rcs $@ $^

$(foreach source,$(TEST_SOURCES), \
	$(eval $(BUILD)/tests/$(basename $(notdir $(source))): $(call objects,$(source))))

$(TEST_PROGRAMS): $(TEST_SUPPORT) $(LIB_COMMAND) $(LIB_INSPECT) $(LIB_INTERNAL)
	@mkdir -p $(@D)
	$(link_test)

$(TEST_NAMES:%=check-%): check-%: $(BUILD)/tests/test_% all
	@$<

TEST_FOLDERS := $(sort $(patsubst tests/%,%,$(dir $(TEST_SOURCES))))
.PHONY: $(TEST_FOLDERS:%=check-%)
$(foreach folder,$(TEST_FOLDERS),$(eval check-$(folder): \
	$(patsubst tests/$(folder)test_%.c,check-%,$(filter tests/$(folder)%,$(TEST_SOURCES)))))

include $(wildcard tests/*/rules.mk)

# These come after the parts' tests, which are the longest, so that none of those ends alone.
check: $(addprefix check-,$(filter-out $(SLOW_TESTS),$(TEST_NAMES)))
