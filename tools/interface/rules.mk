# The record of the exported interface. docs/contributing.md says what it promises.

INTERFACE_SAMPLE := $(BUILD)/tests/interface-sample

# With -g whatever CFLAGS says, so that the profile's frames have all their keys.
$(INTERFACE_SAMPLE): tools/interface/sample.c $(LIB_STATIC)
	@mkdir -p $(@D)
	$(CC) $(ALL_CPPFLAGS) $(ALL_CFLAGS) -g $(LDFLAGS) $^ -o $@

.PHONY: check-interface record-interface
check-interface record-interface: %-interface: all $(INTERFACE_SAMPLE)
	@$(PYTHON) -B tools/interface/interface.py $* $(BUILD) tools/interface/record.txt
