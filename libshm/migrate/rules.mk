# The migration from format 1: an archive for the commands and the tests, outside libshm.so.

LIB_MIGRATE := $(BUILD)/obj/libshm-migrate.a

$(LIB_MIGRATE): $(call objects,$(wildcard libshm/migrate/*.c))
	rm -f $@ && $(AR) rcs $@ $^
