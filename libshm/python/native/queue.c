/* Queue: a channel of objects. libshm.Channel adds pickling, and waits that Ctrl-C can end. */
#include "core.h"

#include <errno.h>

PyObject *queue_new(PyObject *attachment, PyObject *capacity)
{
    struct attachment *owner = (struct attachment *)attachment;
    Py_ssize_t slots = PyNumber_AsSsize_t(capacity, NULL);
    if (slots == -1 && PyErr_Occurred())
        return NULL;
    if (slots < 1 || (size_t)slots > SHM_CHAN_MAX_CAPACITY)
        return PyErr_Format(PyExc_ValueError, "a channel's capacity must be from 1 to %zu, not %R",
                            SHM_CHAN_MAX_CAPACITY, capacity);
    shm_ref ref;
    WITHOUT_GIL(owner, ref = shm_chan_new(owner->heap, (size_t)slots));
    return ref ? object_adopt(owner, ref) : raise_last_error();
}

static PyObject *queue_send(PyObject *object, PyObject *arguments)
{
    const struct object *self = (struct object *)object;
    PyObject *item;
    int timeout;
    if (!PyArg_ParseTuple(arguments, "Oi", &item, &timeout))
        return NULL;
    struct attachment *owner = self->attachment;
    shm_ref chan = self->ref;
    shm_ref ref = object_ref_in(owner, item);
    if (!ref)
        return NULL;
    int status;
    WITHOUT_GIL(owner, status = shm_chan_send(owner->heap, chan, ref, timeout));
    return bool_or_error(status, ETIMEDOUT);
}

static PyObject *queue_recv(PyObject *object, PyObject *arguments)
{
    const struct object *self = (struct object *)object;
    int timeout;
    if (!PyArg_ParseTuple(arguments, "i", &timeout))
        return NULL;
    struct attachment *owner = self->attachment;
    shm_ref chan = self->ref;
    shm_ref ref;
    WITHOUT_GIL(owner, ref = shm_chan_recv(owner->heap, chan, timeout));
    return object_adopt_awaited(owner, ref);
}

static PyObject *queue_close(PyObject *object, PyObject *Py_UNUSED(none))
{
    const struct object *self = (struct object *)object;
    struct attachment *owner = self->attachment;
    shm_ref chan = self->ref;
    int status;
    WITHOUT_GIL(owner, status = shm_chan_close(owner->heap, chan));
    return none_or_error(status);
}

static PyMethodDef queue_methods[] = {
    {"send", queue_send, METH_VARARGS, "Send an object; False if the time ran out."},
    {"recv", queue_recv, METH_VARARGS, "Receive an object; None if the time ran out."},
    {"close", queue_close, METH_NOARGS, "Close the channel for every process."},
    {0},
};

PyTypeObject queue_type = {
    .ob_base = {PyObject_HEAD_INIT(NULL) 0},
    .tp_name = "libshm._core.Queue",
    .tp_doc = "A channel of heap objects. Timeouts are in milliseconds.",
    .tp_base = &object_type,
    .tp_flags = Py_TPFLAGS_DEFAULT,
    .tp_methods = queue_methods,
};
