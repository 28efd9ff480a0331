/* Message: a pickle in the heap, after reference words that keep the objects it names alive.
 *
 * A message is complete before it is published, and never changes. A writer killed before that
 * leaves only garbage. */
#include "core.h"

PyObject *message_new(PyObject *attachment, PyObject *arguments)
{
    PyObject *pickle, *parts;
    if (!PyArg_ParseTuple(arguments, "OO!", &pickle, &PyTuple_Type, &parts))
        return NULL;
    return (PyObject *)object_compose((struct attachment *)attachment, KIND_MESSAGE, pickle, parts);
}

static PyObject *message_parts(PyObject *object, PyObject *Py_UNUSED(none))
{
    const struct object *self = (struct object *)object;
    size_t count = shm_nrefs(self->attachment->heap, self->ref);
    PyObject *parts = PyTuple_New((Py_ssize_t)count);
    for (size_t index = 0; parts && index < count; index++) {
        PyObject *part = object_part(self, index);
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
