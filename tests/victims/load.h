/* The load. Each load_NAME.c adds one feature to it, with FEATURE.
 *
 * A process may die at any instruction of an operation, since another of its threads may be the one
 * that is killed. So what a feature knows lies in shared_memory, and changes by single stores. */
#ifndef TESTS_VICTIMS_LOAD_H
#define TESTS_VICTIMS_LOAD_H

#include "tests/support/objects.h"
#include "tests/victims/interrupt.h"

#include <pthread.h>

struct feature {
    const char *name;
    unsigned weight;       /* its share of the operations: USUAL, or less for a slow one */
    void (*set_up)(void);  /* before a round, in an empty heap; may be NULL */
    void (*operate)(void); /* in any thread of a worker */
    /* After the round, when every worker has ended. It checks what is left, and frees the manual
     * objects that it knows of. It may be NULL. */
    void (*audit)(void);
};

enum { USUAL = 200 };

#define FEATURE(...)                                                                               \
    __attribute__((constructor)) static void add_this_feature(void)                                \
    {                                                                                              \
        load_add((struct feature){__VA_ARGS__});                                                   \
    }
void load_add(struct feature feature);

extern shm_heap *heap;
extern size_t load_limit;

/* ---- For the harness ---- */

/* Sets up the features whose names are in `names`, or all if that is NULL. With `some`, it takes a
 * random part of them, so that no feature always hides the faults of another. */
void load_set_up(const char *names, bool some);
const char *load_names(void);
void load_operate(void);

/* Audits each feature, and then accounts for every manual object that is left. */
void load_audit(void);

/* ---- For the features ---- */

/* Does up to `most` operations in the middle of this one, unless that would nest them too deeply.
 * The caller has no section, and no mutex that anyone waits for. */
void meanwhile(unsigned most);

/* True unless this operation lies within another. The process then has one thread. */
bool is_outermost(void);

pthread_t thread_start(void (*body)(void *), void *argument);
void thread_join(pthread_t thread);

/* Forks with `fork_call`, and gives the child choices of its own. */
pid_t victim_fork(pid_t (*fork_call)(void));

/* Waits for a child, which must end with 0 or be killed. */
void victim_join(pid_t child);

/* Gives a held object to a root that lasts for the round. */
shm_ref keep(shm_ref ref);

/* Whether a call that needs memory succeeded. It may fail only for want of memory, or with the
 * errno `excuse`. */
#define WORKED(success) WORKED_UNLESS(0, success)
#define WORKED_UNLESS(excuse, success) call_worked(__FILE__, __LINE__, #success, success, excuse)
bool call_worked(const char *file, int line, const char *call, bool success, int excuse);

/* A death leaks the manual objects that a process has in hand. It adds their number before it takes
 * or makes them, and subtracts it afterwards. */
void risk_objects(int change);

/* Only shm_tx_alloc asks for this size, so no stray object of it can be excused. */
enum { TX_SIZE = 640 };

/* ---- Contents ---- */

/* These bytes begin with a label, from which the rest of them follow. */
struct label {
    uint64_t tag, size;
};

/* Room for a label, and for the references of a parcel. Mostly small, and sometimes large. */
size_t some_size(void);

void label_write(shm_ref at, size_t size, uint64_t tag);

/* Requires that the bytes are whole, and gives their tag. */
uint64_t label_check(shm_ref at);

/* A parcel is a collected object with one reference and a label. A new one is held, and refers to
 * another or to nothing. 0 if there is no memory. */
shm_ref parcel_new(uint64_t tag);

/* Requires that a held or borrowed parcel is alive and whole, as is what it refers to. Gives its
 * tag. */
uint64_t parcel_check(shm_ref parcel);

#endif
