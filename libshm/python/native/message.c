/* Message: a pickle in the heap, after reference words that keep the objects it names alive.
 *
 * A message is complete before it is published, and never changes. A writer killed before that
 * leaves only garbage. */
#include "core.h"

static int store_parts(struct object *self, PyObject *parts)
{
    for (Py_ssize_t index = 0; index < PyTuple_GET_SIZE(parts); index++) {
        shm_ref part = object_ref_in(self->attachment, PyTuple_GET_ITEM(parts, index));
        if (!part)
            return -1;
        if (shm_store(self->attachment->heap, self->ref, (size_t)index, part) != 0) {
            raise_last_error();
            return -1;
        }
    }
    return 0;
}

PyObject *message_new(PyObject *attachment, PyObject *arguments)
{
    Py_buffer pickle;
    PyObject *parts;
    if (!PyArg_ParseTuple(arguments, "y*O!", &pickle, &PyTuple_Type, &parts))
        return NULL;
    struct object *self = object_new((struct attachment *)attachment, CONTENT_PICKLE, pickle.len,
                                     PyTuple_GET_SIZE(parts));
    if (self)
        object_write(self, 0, pickle.buf, pickle.len);
    PyBuffer_Release(&pickle);
    if (self && store_parts(self, parts) < 0)
        Py_CLEAR(self);
    return (PyObject *)self;
}

/* The message is held and its words are fixed, so a part needs no section to stay valid. */
static PyObject *hold_part(const struct object *self, size_t index)
{
    shm_heap *heap = self->attachment->heap;
    shm_ref part = shm_load(heap, self->ref, index);
    enum shm_lifetime lifetime = shm_lifetime_of(heap, part);
    bool collected = lifetime == SHM_LIFETIME_COLLECTED || lifetime == SHM_LIFETIME_CHANNEL;
    if (collected && shm_hold(heap, part) != 0)
        return raise_last_error();
    return object_adopt(self->attachment, part);
}

static PyObject *message_parts(PyObject *object, PyObject *Py_UNUSED(none))
{
    const struct object *self = (struct object *)object;
    size_t count = shm_nrefs(self->attachment->heap, self->ref);
    PyObject *parts = PyTuple_New((Py_ssize_t)count);
    for (size_t index = 0; parts && index < count; index++) {
        PyObject *part = hold_part(self, index);
        if (part)
            PyTuple_SET_ITEM(parts, (Py_ssize_t)index, part);
        else
            Py_CLEAR(parts);
    }
    return parts;
}

static PyMethodDef message_methods[] = {
    {"parts", message_parts, METH_NOARGS, "The objects that the pickle refers to."},
    {0},
};

PyTypeObject message_type = {
    .ob_base = {PyObject_HEAD_INIT(NULL) 0},
    .tp_name = "libshm._core.Message",
    .tp_doc = "A pickled value in a heap.",
    .tp_base = &object_type,
    .tp_flags = Py_TPFLAGS_DEFAULT,
    .tp_as_buffer = &(PyBufferProcs){.bf_getbuffer = object_export},
    .tp_methods = message_methods,
};
