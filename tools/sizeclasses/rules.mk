# The size classes are committed, so that a build needs no Python. This checks that they are fresh.

.PHONY: check-sizeclasses
check: check-sizeclasses
check-sizeclasses:
	$(PYTHON) tools/sizeclasses/generate.py | cmp - libshm/heap/base/sizeclasses.c
