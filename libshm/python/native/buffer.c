/* Buffer: exposes an object's bytes through the buffer protocol. Indexing, iteration and comparison
 * are passed on to a memoryview. */
#include "core.h"

#include <structmember.h>

static PyObject *make(PyObject *attachment, PyObject *size, enum fill fill)
{
    Py_ssize_t bytes = PyNumber_AsSsize_t(size, NULL);
    if (bytes == -1 && PyErr_Occurred())
        return NULL;
    if (bytes < 0)
        return PyErr_Format(PyExc_ValueError, "a buffer's size cannot be negative: %R", size);
    return (PyObject *)object_new((struct attachment *)attachment, KIND_BUFFER, bytes, fill);
}

PyObject *buffer_new(PyObject *attachment, PyObject *size)
{
    return make(attachment, size, ZEROED);
}

PyObject *buffer_new_uninitialized(PyObject *attachment, PyObject *size)
{
    return make(attachment, size, UNINITIALIZED);
}

PyObject *buffer_at(PyObject *Py_UNUSED(module), PyObject *address)
{
    const char *pointer = PyLong_AsVoidPtr(address);
    if (PyErr_Occurred())
        return NULL;
    struct object *buffer = addresses_find(pointer);
    return buffer ? new_reference(buffer) : new_reference(Py_None);
}

static int buffer_export(PyObject *self, Py_buffer *view, int flags)
{
    view->obj = NULL;
    return addresses_add((struct object *)self) < 0 ? -1 : object_export(self, view, flags);
}

static Py_ssize_t buffer_length(PyObject *self)
{
    return ((struct object *)self)->size;
}

static PyObject *buffer_get(PyObject *self, PyObject *key)
{
    PyObject *view = PyMemoryView_FromObject(self);
    if (!view)
        return NULL;
    PyObject *item = PyObject_GetItem(view, key);
    Py_DECREF(view);
    return item;
}

static int buffer_set(PyObject *self, PyObject *key, PyObject *value)
{
    PyObject *view = PyMemoryView_FromObject(self);
    if (!view)
        return -1;
    int status = value ? PyObject_SetItem(view, key, value) : PyObject_DelItem(view, key);
    Py_DECREF(view);
    return status;
}

static PyObject *buffer_iterate(PyObject *self)
{
    PyObject *view = PyMemoryView_FromObject(self);
    if (!view)
        return NULL;
    PyObject *iterator = PyObject_GetIter(view);
    Py_DECREF(view);
    return iterator;
}

static PyObject *buffer_compare(PyObject *self, PyObject *other, int operation)
{
    PyObject *view = PyMemoryView_FromObject(self);
    if (!view)
        return NULL;
    PyObject *result = Py_TYPE(view)->tp_richcompare(view, other, operation);
    Py_DECREF(view);
    return result;
}

static PyObject *buffer_copy(PyObject *object, PyObject *Py_UNUSED(memo))
{
    return (PyObject *)object_compose(((struct object *)object)->attachment, KIND_BUFFER, object,
                                      NULL);
}

static PyObject *buffer_repr(PyObject *object)
{
    const struct object *self = (struct object *)object;
    return PyUnicode_FromFormat("<libshm.Buffer of %zd bytes, ref %llu>", self->size,
                                (unsigned long long)self->ref);
}

static PyObject *buffer_address(PyObject *self, void *Py_UNUSED(closure))
{
    return PyLong_FromVoidPtr(((struct object *)self)->data);
}

static PyMethodDef buffer_methods[] = {
    {"__copy__", buffer_copy, METH_NOARGS, "A new buffer in the same heap, with the same bytes."},
    {"__deepcopy__", buffer_copy, METH_O, "The same as __copy__."},
    {0},
};

static PyMemberDef buffer_members[] = {
    {"nbytes", T_PYSSIZET, offsetof(struct object, size), READONLY, "The size in bytes."},
    {"readonly", T_BOOL, offsetof(struct object, readonly), READONLY,
     "True for an object with reference words, which only C and C++ may write."},
    {0},
};

static PyGetSetDef buffer_properties[] = {
    {"_address", buffer_address, NULL, NULL, NULL},
    {0},
};

PyTypeObject buffer_type = {
    .ob_base = {PyObject_HEAD_INIT(NULL) 0},
    .tp_name = "libshm.Buffer",
    .tp_doc = "Bytes in a heap, made by Heap.new(). Other processes get the same bytes.",
    .tp_base = &object_type,
    .tp_flags = Py_TPFLAGS_DEFAULT,
    .tp_as_buffer = &(PyBufferProcs){.bf_getbuffer = buffer_export},
    .tp_as_sequence = &(PySequenceMethods){.sq_length = buffer_length},
    .tp_as_mapping =
        &(PyMappingMethods){.mp_subscript = buffer_get, .mp_ass_subscript = buffer_set},
    .tp_iter = buffer_iterate,
    .tp_richcompare = buffer_compare,
    .tp_hash = PyObject_HashNotImplemented,
    .tp_repr = buffer_repr,
    .tp_methods = buffer_methods,
    .tp_members = buffer_members,
    .tp_getset = buffer_properties,
};
