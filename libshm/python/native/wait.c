/* Waits that Ctrl-C can end. Signals do not interrupt the library's waits, so a long one is made of
 * slices, and Python's handlers run between them. */
#include "core.h"

#include <math.h>
#include <time.h>

enum { SLICE_MS = 100, MS_PER_SECOND = 1000, NS_PER_SECOND = 1000000000 };

int wait_begin(struct wait *wait, PyObject *timeout)
{
    *wait = (struct wait){.seconds = timeout == Py_None ? INFINITY : PyFloat_AsDouble(timeout)};
    if (wait->seconds == -1 && PyErr_Occurred())
        return -1;
    if (isnan(wait->seconds)) {
        PyErr_SetString(PyExc_ValueError, "a timeout must be a number of seconds, or None");
        return -1;
    }
    return 0;
}

int wait_next_slice(struct wait *wait)
{
    if (PyErr_CheckSignals() < 0)
        return -1;
    struct timespec clock;
    clock_gettime(CLOCK_MONOTONIC, &clock);
    double now = (double)clock.tv_sec + (double)clock.tv_nsec / NS_PER_SECOND;
    if (wait->deadline == 0)
        wait->deadline = now + wait->seconds;
    double left_ms = (wait->deadline - now) * MS_PER_SECOND;
    return left_ms <= 0 ? 0 : left_ms < SLICE_MS ? (int)left_ms + 1 : SLICE_MS;
}
