# shmd, and the command-line helpers that it shares with the tools.

CLI_OBJECTS := $(call objects,broker/cli.c)
