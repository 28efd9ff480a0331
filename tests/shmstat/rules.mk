# What the verifier's tests need beyond tests/support.

$(BUILD)/tests/test_check_damage $(BUILD)/tests/test_check_objects: \
		$(call objects,tests/shmstat/damage.c)
