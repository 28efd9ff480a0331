/* The cases that the load keeps out of, because the library still gets them wrong. Each name is
 * used in one place. Set it to 1 to try a fix, and remove it with the fix. */
#ifndef TESTS_VICTIMS_AVOIDED_H
#define TESTS_VICTIMS_AVOIDED_H

enum {};

#endif
