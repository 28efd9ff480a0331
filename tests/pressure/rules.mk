# The tests of a full heap. Both have a long form, with more workers, for `make soak`.

soak: soak-idle soak-full

.PHONY: soak-idle soak-full
soak-idle soak-full: soak-%: $(BUILD)/tests/test_% all
	@SHM_SOAK=1 $<
