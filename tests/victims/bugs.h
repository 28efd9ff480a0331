/* The bugs that bugs.c can plant. None does harm unless a process or thread is stopped or dies. */
#ifndef TESTS_VICTIMS_BUGS_H
#define TESTS_VICTIMS_BUGS_H

enum bug {
    NO_BUG,
    DEAD_CLIENTS_REGIONS_KEPT,
    UNDO_WRITES_TO_ENDED_REGION,
    FREED_MUTEX_IS_UNDONE,
    FREED_MUTEX_KEEPS_ITS_OBJECTS,
    AUDIT_IGNORES_PINNED_SEGMENT,
    MOVED_HOLD_HAS_NO_BARRIER,
    /* The rest take several rounds to show, so only the soak tries them. */
    TAG_OF_FREE_IGNORED,
    MAP_HAS_NO_BARRIER,
    BUGS
};

#endif
