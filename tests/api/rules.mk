# What the tests of the public calls need beyond tests/support.

$(BUILD)/tests/test_syscalls: TEST_LDLIBS += $(call pkg_libs,libseccomp)

$(BUILD)/obj/tests/api/test_linking.o: ALL_CPPFLAGS += \
	-DUSER_CC='"$(CC) $(SANITIZE_FLAGS)"' -DUSER_CXX='"$(CXX) $(SANITIZE_FLAGS)"'
