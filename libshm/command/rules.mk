# What shmd, shmstat and shmctl share: an archive, outside libshm.so.

LIB_COMMAND := $(BUILD)/obj/libshm-command.a

$(LIB_COMMAND): $(call objects,$(wildcard libshm/command/*.c))
	rm -f $@ && $(AR) rcs $@ $^
