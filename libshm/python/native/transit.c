/* The native side of references in transit, which _transit.py describes.
 *
 * Beside each ticket, the sender keeps a root of its own for as long as it has the object. Those
 * roots are removed here and not by a weak reference's callback, because an exception from a signal
 * handler could cut Python code short. */
#include "core.h"

#include <errno.h>
#include <pthread.h>
#include <string.h>

enum { LEAST_TO_PRUNE = 16 };

/* A fork child inherits the lists of names, but the roots are its parent's. */
static unsigned forks;

static void count_fork(void)
{
    forks++;
}

int transit_init(void)
{
    return pthread_atfork(NULL, NULL, count_fork);
}

/* Forgets the roots that receivers have removed. */
static int prune(struct object *object)
{
    PyObject *kept = PyList_New(0);
    PyObject *names = object->sent.forks == forks ? object->sent.names : NULL;
    for (Py_ssize_t index = 0; kept && names && index < PyList_GET_SIZE(names); index++) {
        PyObject *name = PyList_GET_ITEM(names, index);
        if (shm_root_get(object->attachment->heap, PyBytes_AS_STRING(name)) &&
            PyList_Append(kept, name) < 0)
            Py_CLEAR(kept);
    }
    if (!kept)
        return -1;
    Py_XDECREF(object->sent.names);
    object->sent = (struct sent){kept, 2 * PyList_GET_SIZE(kept) + LEAST_TO_PRUNE, forks};
    return 0;
}

static bool has_own_names(const struct object *object)
{
    return object->sent.names && object->sent.forks == forks;
}

int transit_note(struct object *object, PyObject *name)
{
    bool ready =
        has_own_names(object) && PyList_GET_SIZE(object->sent.names) < object->sent.prune_at;
    return ready || prune(object) == 0 ? PyList_Append(object->sent.names, name) : -1;
}

void transit_end(struct object *object, struct object *heir)
{
    if (has_own_names(object)) {
        PyObject *type, *error, *traceback;
        PyErr_Fetch(&type, &error, &traceback);
        Py_XINCREF(heir);
        for (Py_ssize_t index = 0; index < PyList_GET_SIZE(object->sent.names); index++) {
            PyObject *name = PyList_GET_ITEM(object->sent.names, index);
            if (!heir || transit_note(heir, name) < 0)
                shm_root_set(object->attachment->heap, PyBytes_AS_STRING(name), 0);
        }
        Py_XDECREF(heir);
        PyErr_Restore(type, error, traceback);
    }
    Py_CLEAR(object->sent.names);
}

struct tickets {
    shm_ref *refs;
    size_t count, room;
};

static int gather_ticket(const char *name, shm_ref ref, void *context)
{
    struct tickets *tickets = context;
    if (strncmp(name, TICKET_PREFIX, strlen(TICKET_PREFIX)) != 0)
        return 0;
    if (tickets->count == tickets->room) {
        shm_ref *grown = reallocarray(tickets->refs, 2 * tickets->room + 1, sizeof *grown);
        if (!grown)
            return 1;
        tickets->refs = grown;
        tickets->room = 2 * tickets->room + 1;
    }
    tickets->refs[tickets->count++] = ref;
    return 0;
}

static int compare_refs(const void *left, const void *right)
{
    return (*(const shm_ref *)left > *(const shm_ref *)right) -
           (*(const shm_ref *)left < *(const shm_ref *)right);
}

struct transit transit_measure(shm_heap *heap)
{
    struct tickets tickets = {0};
    uint64_t cursor = 0;
    while (shm_root_scan(heap, &cursor, gather_ticket, &tickets) < 0 && errno == EAGAIN)
        tickets.count = 0;
    if (tickets.count > 1)
        qsort(tickets.refs, tickets.count, sizeof *tickets.refs, compare_refs);
    struct transit transit = {.references = tickets.count};
    for (size_t index = 0; index < tickets.count; index++)
        if (index == 0 || tickets.refs[index] != tickets.refs[index - 1])
            transit.bytes += shm_usable_size(heap, tickets.refs[index]);
    free(tickets.refs);
    return transit;
}
