# The tests of the profiler and of debug mode compile the programs here as a user would.

$(call objects,tests/profile/test_profile_output.c tests/debug/test_memcheck.c): ALL_CPPFLAGS += \
	-DUSER_CC='"$(CC) $(SANITIZE_FLAGS)"' -DUSER_CXX='"$(CXX) $(SANITIZE_FLAGS)"'

PROFILE_TESTS := $(addprefix $(BUILD)/tests/test_,profile profile_output)
$(PROFILE_TESTS): $(call objects,tests/profile/reading.c)
$(BUILD)/tests/test_profile: TEST_LDLIBS += -lm

check-threaded: check-profile
