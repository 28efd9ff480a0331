# What the tests of shmd and shmctl need beyond tests/support.

BROKER_TESTS := $(filter $(BUILD)/tests/test_shmd% $(BUILD)/tests/test_shmctl,$(TEST_PROGRAMS))

$(BROKER_TESTS): $(call objects,tests/broker/helpers.c broker/keeper/backoff.c)
$(BUILD)/tests/test_shmd_connections $(BUILD)/tests/test_shmd_stop: \
	TEST_LDLIBS += $(call pkg_libs,libseccomp)
$(BUILD)/tests/test_shmd_files: $(call objects,broker/common/spare_file.c)
$(BUILD)/tests/test_shmd_files: TEST_LDLIBS += $(call pkg_libs,libbsd)
