# What the tests of the profiler need beyond tests/support.

PROFILE_TESTS := $(addprefix $(BUILD)/tests/test_,profile profile_output)
$(PROFILE_TESTS): $(call objects,tests/profile/reading.c)
$(BUILD)/tests/test_profile: TEST_LDLIBS += -lm

check-threaded: check-profile
