/* A user's program, valid as C11 and as C++17, that includes the header among its namesakes. */
#include <sys/shm.h>

#include <shm/inline.h>
#include <shm/shm.h>
#include <sys/mman.h>

#include <stdio.h>
#include <string.h>

/* The library uses this name inside. A program must be free to use it too. */
int error_set(void);
int error_set(void)
{
    return puts("the program's own error_set") < 0;
}

int main(void)
{
    shm_heap *heap = shm_attach(NULL, 0);
    if (!heap || shm_free(heap, 1) == 0 || strcmp(shm_version(), SHM_VERSION) != 0)
        return 1;
    for (int round = 0; round < 3; round++) {
        shm_ref scratch = shm_alloc_inline(heap, sizeof "hello");
        if (!scratch || shm_free_inline(heap, scratch) != 0)
            return 1;
    }
    shm_ref ref = shm_alloc(heap, sizeof "hello");
    if (!ref)
        return 1;
    memcpy(shm_ptr(heap, ref), "hello", sizeof "hello");
    return shm_root_set(heap, "greeting", ref) || shm_detach(heap);
}
