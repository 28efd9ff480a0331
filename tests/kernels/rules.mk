# `make check-kernels` runs tests on real kernels under QEMU. KERNELS names some of the machines in
# machines.sh, and KERNEL_CACHE a directory for the downloads, which checkouts can share.
#
# Each guest_NAME.c is a Check program that changes the machine it runs on, so only guests run it.

GUEST_PROGRAMS := $(patsubst tests/kernels/%.c,$(BUILD)/tests/%,$(wildcard tests/kernels/guest_*.c))

test-programs: $(GUEST_PROGRAMS)
$(GUEST_PROGRAMS): $(BUILD)/tests/%: $(BUILD)/obj/tests/kernels/%.o $(TEST_SUPPORT) $(LIB_INTERNAL)
	@mkdir -p $(@D)
	$(link_test)

.PHONY: check-kernels
check-kernels:
	@KERNEL_CACHE='$(KERNEL_CACHE)' tests/kernels/check $(KERNELS)
