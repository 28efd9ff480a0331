# The verifier and the mirror: an archive for the commands and the tests, outside libshm.so.

LIB_INSPECT := $(BUILD)/obj/libshm-inspect.a

$(LIB_INSPECT): $(call objects,$(wildcard libshm/inspect/*.c))
	rm -f $@ && $(AR) rcs $@ $^
