# What shmd, shmstat and shmctl share: an archive, outside libshm.so.

COMMAND_FOLDERS := libshm/command
LIB_COMMAND := $(BUILD)/obj/libshm-command.a

$(LIB_COMMAND): $(call objects_in,$(COMMAND_FOLDERS))
	rm -f $@ && $(AR) rcs $@ $^
