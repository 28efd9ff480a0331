/* Usage: loader LIBRARY. Loads libshm by dlopen, and uses it from a thread that is older than the
 * load and from a fork child. It needs nothing but libc, so that it can be built for musl. */
#include <dlfcn.h>
#include <pthread.h>
#include <shm/shm.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#define CALL(name) ((__typeof__(name) *)dlsym(library, #name))

static void *library;
static shm_heap *heap;
static pthread_barrier_t loaded;

static void require(int condition, const char *what)
{
    if (!condition) {
        (void)fprintf(stderr, "loader: %s: %s\n", what,
                      library ? CALL(shm_last_error)() : dlerror());
        exit(1);
    }
}

static void allocate_and_free(void)
{
    for (size_t size = 1; size <= 1 << 20; size *= 2) {
        shm_ref ref = CALL(shm_alloc)(heap, size);
        require(ref != 0, "allocating");
        memset(shm_ptr(heap, ref), 1, size);
        require(CALL(shm_free)(heap, ref) == 0, "freeing");
    }
}

static void *work_once_loaded(void *unused)
{
    pthread_barrier_wait(&loaded);
    allocate_and_free();
    return unused;
}

int main(int argc, char **argv)
{
    pthread_t thread;
    pthread_barrier_init(&loaded, NULL, 2);
    if (argc != 2 || pthread_create(&thread, NULL, work_once_loaded, NULL) != 0)
        return 2;
    library = dlopen(argv[1], RTLD_NOW);
    require(library != NULL, "loading");
    require(!CALL(shm_attach)("/dev/null/socket", 0) &&
                strstr(CALL(shm_last_error)(), "Not a directory"),
            "describing an errno");
    heap = CALL(shm_attach)(NULL, 0);
    require(heap != NULL, "attaching");
    pthread_barrier_wait(&loaded);
    pthread_join(thread, NULL);

    shm_ref held = CALL(shm_new)(heap, 64, 0);
    pid_t child = fork();
    allocate_and_free();
    require(CALL(shm_release)(heap, held) == 0, "releasing a hold");
    int status = 0;
    require(child == 0 || (waitpid(child, &status, 0) == child && status == 0), "forking");
    return CALL(shm_detach)(heap);
}
