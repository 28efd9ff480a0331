/* Items: the base of libshm.List. Reading an item writes to no memory that the processes share.
 *
 * A list's bytes are an entry for each item, and its reference words are its parts. A part is
 * either a chunk of small pickles or the object of one item. _list.py builds it, and it then never
 * changes. */
#include "core.h"

#include <string.h>

struct entry {
    uint32_t part;
    uint16_t offset, size; /* of the pickle in that part. A size of 0 means the part itself. */
};

PyObject *items_new(PyObject *attachment, PyObject *arguments)
{
    PyObject *entries, *parts;
    if (!PyArg_ParseTuple(arguments, "OO!", &entries, &PyTuple_Type, &parts))
        return NULL;
    return (PyObject *)object_compose((struct attachment *)attachment, KIND_LIST, entries, parts);
}

static Py_ssize_t items_length(PyObject *self)
{
    return ((struct object *)self)->size / (Py_ssize_t)sizeof(struct entry);
}

static PyObject *copy_pickle(const struct object *self, struct entry entry)
{
    shm_heap *heap = self->attachment->heap;
    shm_ref chunk = shm_load(heap, self->ref, entry.part);
    if ((size_t)entry.offset + entry.size > shm_usable_size(heap, chunk))
        return PyErr_Format(PyExc_OSError, "the list at reference %llu has been overwritten",
                            (unsigned long long)self->ref);
    return PyBytes_FromStringAndSize(shm_ptr(heap, chunk + entry.offset), entry.size);
}

static PyObject *items_at(PyObject *object, Py_ssize_t index)
{
    const struct object *self = (struct object *)object;
    struct entry entry;
    if (index < 0 || index >= items_length(object))
        return PyErr_Format(PyExc_IndexError, "list index out of range");
    memcpy(&entry, self->data + (size_t)index * sizeof entry, sizeof entry);
    PyObject *item = entry.size ? copy_pickle(self, entry) : object_part(self, entry.part);
    if (item)
        Py_SETREF(item, entry.size ? value_unpickle(item) : value_decode((struct object *)item));
    return item;
}

static PyObject *items_slice(PyObject *self, PyObject *slice)
{
    Py_ssize_t start, stop, step;
    if (PySlice_Unpack(slice, &start, &stop, &step) < 0)
        return NULL;
    Py_ssize_t count = PySlice_AdjustIndices(items_length(self), &start, &stop, step);
    PyObject *items = PyList_New(0);
    for (Py_ssize_t index = 0; items && index < count; index++) {
        PyObject *item = items_at(self, start + index * step);
        if (!item || PyList_Append(items, item) < 0 || PyErr_CheckSignals() < 0)
            Py_CLEAR(items);
        Py_XDECREF(item);
    }
    return items;
}

static PyObject *items_get(PyObject *self, PyObject *key)
{
    if (PySlice_Check(key))
        return items_slice(self, key);
    Py_ssize_t index = PyNumber_AsSsize_t(key, PyExc_IndexError);
    if (index == -1 && PyErr_Occurred())
        return NULL;
    return items_at(self, index < 0 ? index + items_length(self) : index);
}

PyTypeObject items_type = {
    .ob_base = {PyObject_HEAD_INIT(NULL) 0},
    .tp_name = "libshm._core.Items",
    .tp_doc = "Values in a heap, each unpickled when it is read.",
    .tp_base = &object_type,
    .tp_flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_BASETYPE,
    .tp_as_sequence = &(PySequenceMethods){.sq_length = items_length, .sq_item = items_at},
    .tp_as_mapping = &(PyMappingMethods){.mp_subscript = items_get},
};
