/* The cases that the load keeps out of, because the library still gets them wrong. Each name is
 * used in one place. Set it to 1 to try a fix, and remove it with the fix. */
#ifndef TESTS_VICTIMS_AVOIDED_H
#define TESTS_VICTIMS_AVOIDED_H

enum {
    /* The program frees an object that a dead holder's transaction was going to free. The reaper
     * may then cancel the shm_tx_free of the next object in that slot. */
    DEAD_HOLDERS_FREE_IS_OVERTAKEN = 0,

};

#endif
