# The migration from format 1: an archive for the commands and the tests, outside libshm.so.

MIGRATE_FOLDERS := libshm/migrate
LIB_MIGRATE := $(BUILD)/obj/libshm-migrate.a

$(LIB_MIGRATE): $(call objects_in,$(MIGRATE_FOLDERS))
	rm -f $@ && $(AR) rcs $@ $^
