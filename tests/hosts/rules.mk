# What the tests that depend on the host need beyond tests/support.

$(BUILD)/tests/test_overlay: TEST_LDLIBS += $(call pkg_libs,libseccomp)
