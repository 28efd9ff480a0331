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
check-threaded: $(THREADED_TESTS:%=check-%)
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

$(BUILD)/tests/test_syscalls: TEST_LDLIBS += $(call pkg_libs,libseccomp)

$(BUILD)/obj/tests/test_linking.o: ALL_CPPFLAGS += \
	-DUSER_CC='"$(CC) $(SANITIZE_FLAGS)"' -DUSER_CXX='"$(CXX) $(SANITIZE_FLAGS)"'

# The graph test once more, with the write barrier linked out. test_graph requires that it fails.
test-programs check-graph soak-graph: $(BUILD)/tests/test_graph-no-barrier
$(BUILD)/tests/test_graph-no-barrier: $(TEST_SUPPORT) $(LIB_INTERNAL) \
		$(call objects,tests/test_graph.c tests/programs/no_barrier.c)
	@mkdir -p $(@D)
	$(link_test) -Wl,--wrap=gc_shade

# The programs that have a long form.
SOAK_TESTS := stopped pipeline graph model

.PHONY: $(SOAK_TESTS:%=soak-%)
soak: $(SOAK_TESTS:%=soak-%)
$(SOAK_TESTS:%=soak-%): soak-%: $(BUILD)/tests/test_% all
	@SHM_SOAK=1 $<

include $(wildcard tests/*/rules.mk)
