# The record of the exported interface. docs/contributing.md says what it promises.

.PHONY: check-interface record-interface
check-interface record-interface: %-interface: all
	@$(PYTHON) -B tools/interface/interface.py $* $(BUILD) tools/interface/record.txt
