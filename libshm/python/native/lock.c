/* Lock: a shm_mutex with the interface of threading.Lock.
 *
 * It is native so that `with` is safe under signals: no handler runs between a native __enter__ and
 * the block, or before a native __exit__. While the lock is taken it has a hold of its own, because
 * the program may drop this wrapper and release through another. */
#include "core.h"

#include <errno.h>
#include <shm/sync.h>
#include <structmember.h>

struct shared_lock {
    shm_mutex mutex;
    /* Under the mutex: locked() has taken it from a dead holder, and no holder has been told. */
    uint64_t death_unreported;
};

struct lock {
    struct object object;
    bool holder_died;
};

PyObject *lock_new(PyObject *attachment, PyObject *Py_UNUSED(none))
{
    return (PyObject *)object_new((struct attachment *)attachment, KIND_LOCK,
                                  sizeof(struct shared_lock), ZEROED);
}

static struct shared_lock *shared_of(PyObject *self)
{
    return (struct shared_lock *)((struct object *)self)->data;
}

static PyObject *acquire(PyObject *object, struct wait *wait)
{
    struct lock *self = (struct lock *)object;
    struct attachment *owner = self->object.attachment;
    struct shared_lock *shared = shared_of(object);
    int status = shm_mutex_lock(owner->heap, &shared->mutex, 0);
    if (status < 0 && errno == EDEADLK)
        return isinf(wait->seconds)
                   ? PyErr_Format(PyExc_RuntimeError,
                                  "this thread has the lock already, and would wait for ever")
                   : new_reference(Py_False);
    while (status < 0) {
        if (errno != ETIMEDOUT)
            return raise_last_error();
        int slice = wait_next_slice(wait);
        if (slice <= 0)
            return slice == 0 ? new_reference(Py_False) : NULL;
        WITHOUT_GIL(owner, status = shm_mutex_lock(owner->heap, &shared->mutex, slice));
    }
    shared->death_unreported |= (uint64_t)status;
    if (shm_hold(owner->heap, self->object.ref) != 0) {
        raise_last_error();
        shm_mutex_unlock(owner->heap, &shared->mutex);
        return NULL;
    }
    Py_INCREF(owner);
    self->holder_died = shared->death_unreported;
    shared->death_unreported = 0;
    Py_RETURN_TRUE;
}

static PyObject *lock_acquire(PyObject *self, PyObject *arguments, PyObject *keywords)
{
    static char *names[] = {"blocking", "timeout", NULL};
    int blocking = 1;
    PyObject *timeout = Py_None;
    struct wait wait;
    if (!PyArg_ParseTupleAndKeywords(arguments, keywords, "|pO:acquire", names, &blocking,
                                     &timeout) ||
        wait_begin(&wait, timeout) < 0)
        return NULL;
    if (timeout == Py_None || wait.seconds == -1)
        wait.seconds = blocking ? INFINITY : 0;
    else if (!blocking)
        return PyErr_Format(PyExc_ValueError, "a call that does not block takes no timeout");
    else if (wait.seconds < 0)
        return PyErr_Format(PyExc_ValueError, "a timeout cannot be negative, except -1 for none");
    return acquire(self, &wait);
}

static PyObject *lock_enter(PyObject *self, PyObject *Py_UNUSED(none))
{
    return acquire(self, &(struct wait){.seconds = INFINITY});
}

static PyObject *lock_release(PyObject *object, PyObject *Py_UNUSED(arguments))
{
    const struct object *self = (struct object *)object;
    if (shm_mutex_unlock(self->attachment->heap, &shared_of(object)->mutex) != 0)
        return errno == EPERM ? PyErr_Format(PyExc_RuntimeError,
                                             "only the thread that has a lock can release it")
                              : raise_last_error();
    shm_release(self->attachment->heap, self->ref);
    Py_DECREF(self->attachment);
    Py_RETURN_NONE;
}

static PyObject *lock_locked(PyObject *self, PyObject *Py_UNUSED(none))
{
    shm_heap *heap = ((struct object *)self)->attachment->heap;
    struct shared_lock *shared = shared_of(self);
    int status = shm_mutex_lock(heap, &shared->mutex, 0);
    if (status < 0)
        return errno == ETIMEDOUT || errno == EDEADLK ? new_reference(Py_True) : raise_last_error();
    shared->death_unreported |= (uint64_t)status;
    shm_mutex_unlock(heap, &shared->mutex);
    Py_RETURN_FALSE;
}

static PyObject *lock_repr(PyObject *self)
{
    return PyUnicode_FromFormat("<libshm.Lock, ref %llu>",
                                (unsigned long long)((struct object *)self)->ref);
}

static PyMethodDef lock_methods[] = {
    {"acquire", METHOD(lock_acquire), METH_VARARGS | METH_KEYWORDS,
     "acquire($self, /, blocking=True, timeout=-1)\n--\n\nTake the lock; False if the time ran "
     "out."},
    {"release", lock_release, METH_NOARGS, "Give up the lock, in the thread that took it."},
    {"locked", lock_locked, METH_NOARGS, "Whether a live thread has the lock."},
    {"__enter__", lock_enter, METH_NOARGS, NULL},
    {"__exit__", lock_release, METH_VARARGS, NULL},
    {0},
};

static PyMemberDef lock_members[] = {
    {"holder_died", T_BOOL, offsetof(struct lock, holder_died), READONLY,
     "For the holder: whether the one before it died with the lock, perhaps half way through a "
     "change."},
    {0},
};

PyTypeObject lock_type = {
    .ob_base = {PyObject_HEAD_INIT(NULL) 0},
    .tp_name = "libshm.Lock",
    .tp_doc = "A lock between processes, made by Heap.lock(). A holder that dies gives it up.",
    .tp_base = &object_type,
    .tp_basicsize = sizeof(struct lock),
    .tp_flags = Py_TPFLAGS_DEFAULT,
    .tp_repr = lock_repr,
    .tp_methods = lock_methods,
    .tp_members = lock_members,
};
