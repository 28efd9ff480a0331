/* shmd's command line. The keeper and each of its brokers read the same one. */
#ifndef SHM_BROKER_COMMON_OPTIONS_H
#define SHM_BROKER_COMMON_OPTIONS_H

#include <stdint.h>

#include "broker/common/access.h"
#include "wire/address.h"

enum huge_policy { HUGE_NOT_GIVEN, HUGE_AUTO, HUGE_ALWAYS, HUGE_NEVER };

struct options {
    struct address address;
    bool name_is_generated; /* for a command's private heap */
    bool daemon;
    uint64_t idle_exit_ms; /* 0 if not given */
    char **command;        /* NULL without `-- COMMAND` */

    uint64_t limit;    /* 0 if not given */
    uint64_t capacity; /* 0 if not given */
    int gc_percent;
    bool has_gc_percent;
    enum huge_policy huge_pages;

    char backing[PATH_MAX]; /* absolute; empty if not given */
    bool accept_unclean;
    bool new_heap;
    struct access_rules access;

    char **arguments; /* the command line up to "--" */
    int argument_count;
};

/* Exits on --help, --version and wrong usage. Fails if a name or path cannot be used. */
int options_parse(struct options *options, int argc, char **argv);

#endif
