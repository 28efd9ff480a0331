# What the tests of the public calls need beyond tests/support.

$(BUILD)/tests/test_syscalls: TEST_LDLIBS += $(call pkg_libs,libseccomp)
