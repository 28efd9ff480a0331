# Every tests/test_NAME.c is a Check program: `make check` runs them all, `make check-NAME` one.
# CK_RUN_CASE, CK_VERBOSITY=verbose, SHM_TEST_ONLY and SHM_TEST_SEED narrow or repeat a run.
#
# A program that needs more than the library and tests/support says so in a rules.mk:
#     $(BUILD)/tests/test_NAME: $(call objects,more.c)
#     $(BUILD)/tests/test_NAME: TEST_LDLIBS += -lmore

TEST_NAMES := $(patsubst tests/test_%.c,%,$(wildcard tests/test_*.c))
TEST_PROGRAMS := $(TEST_NAMES:%=$(BUILD)/tests/test_%)
TEST_SUPPORT := $(BUILD)/obj/libtest-support.a
TEST_LDLIBS = $(call pkg_libs,check json-c)

# The programs that share a handle between threads. CI runs them under ThreadSanitizer.
THREADED_TESTS := $(filter threads%,$(TEST_NAMES))

link_test = $(CC) $(ALL_CFLAGS) $(LDFLAGS) $(filter %.o,$^) \
	-Wl,--start-group $(filter %.a,$^) -Wl,--end-group $(TEST_LDLIBS) -o $@

.PHONY: test-programs soak $(TEST_NAMES:%=check-%)
check: $(TEST_NAMES:%=check-%)
check-threads: $(THREADED_TESTS:%=check-%)
test-programs: $(TEST_PROGRAMS)

$(BUILD)/obj/tests/support/sandbox.o: ALL_CPPFLAGS += \
	-DBUILD_DIR='"$(abspath $(BUILD))"' -DSOURCE_DIR='"$(CURDIR)"'

$(TEST_SUPPORT): $(call objects,$(wildcard tests/support/*.c))
	rm -f $@ && $(AR) rcs $@ $^

$(TEST_PROGRAMS): $(BUILD)/tests/%: $(BUILD)/obj/tests/%.o $(TEST_SUPPORT) $(LIB_INSPECT) \
		$(LIB_INTERNAL)
	@mkdir -p $(@D)
	$(link_test)

$(TEST_NAMES:%=check-%): check-%: $(BUILD)/tests/test_% all
	@$<

include $(wildcard tests/*/rules.mk)
