# What the tests that depend on the host need beyond tests/support.

$(BUILD)/tests/test_overlay: TEST_LDLIBS += $(call pkg_libs,libseccomp)
$(BUILD)/tests/test_kernel_pages $(BUILD)/tests/test_overcommit: TEST_LDLIBS += $(call pkg_libs,libseccomp)
$(BUILD)/tests/test_no_wipe: TEST_LDLIBS += $(call pkg_libs,libseccomp)
$(BUILD)/tests/test_prefault: TEST_LDLIBS += -Wl,--wrap=madvise,--wrap=clock_gettime
$(BUILD)/tests/test_kernel_pages: $(call objects,broker/upkeep/scavenge.c)
