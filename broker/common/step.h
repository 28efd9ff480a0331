/* The upkeep thread works in steps of a few milliseconds at most, so that no job starves
 * another. */
#ifndef SHM_BROKER_COMMON_STEP_H
#define SHM_BROKER_COMMON_STEP_H

enum step {
    STEP_IDLE,    /* there is nothing to do */
    STEP_HELD_UP, /* a client's section or lock is in the way; try again soon */
    STEP_WORKED,
};

#endif
