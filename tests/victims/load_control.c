/* Calls that give the broker work, and that give a thread's cache back. */
#include "tests/victims/load.h"

static void operate(void)
{
    if (one_in(2)) {
        require_ok(shm_flush(heap));
        return;
    }
    /* A broker may have just been killed. One that runs must get the work done. */
    int result = one_in(4) ? shm_trim(heap) : shm_collect(heap);
    require_msg(result == 0 || errno == ENOTCONN, "%s", shm_last_error());
}

FEATURE("control", 2, NULL, operate, NULL)
