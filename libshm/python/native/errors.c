/* The translation of errno into exceptions. */
#include "core.h"

#include <errno.h>

static void raise_memory_error(shm_heap *heap, PyObject *text)
{
    PyObject *held_up = shm_last_shortage() == SHM_SHORTAGE_HELD_UP ? Py_True : Py_False;
    struct transit transit = heap ? transit_measure(heap) : (struct transit){0};
    PyObject *message =
        transit.references == 0
            ? new_reference(text)
            : PyUnicode_FromFormat(
                  "%U. %llu bytes are kept by pickled references that no one has loaded (%llu of "
                  "them): "
                  "heap.drop_transit() drops those, and `with heap.transit_scope():` prevents this",
                  text, (unsigned long long)transit.bytes, (unsigned long long)transit.references);
    PyObject *error = message ? PyObject_CallOneArg(PyExc_MemoryError, message) : NULL;
    if (error && PyObject_SetAttrString(error, "held_up", held_up) == 0)
        PyErr_SetObject(PyExc_MemoryError, error);
    Py_XDECREF(error);
    Py_XDECREF(message);
}

PyObject *raise_allocation_error(shm_heap *heap)
{
    int code = errno;
    PyObject *text = PyUnicode_DecodeFSDefault(shm_last_error());
    if (!text)
        return NULL;
    if (code == ENOMEM) {
        raise_memory_error(heap, text);
    } else if (code == EINVAL || code == ERANGE || code == ENAMETOOLONG || code == E2BIG) {
        PyErr_SetObject(PyExc_ValueError, text);
    } else {
        /* OSError picks the subclass: PermissionError, TimeoutError and so on. */
        PyObject *error = PyObject_CallFunction(PyExc_OSError, "iO", code, text);
        if (error)
            PyErr_SetObject((PyObject *)Py_TYPE(error), error);
        Py_XDECREF(error);
    }
    Py_DECREF(text);
    return NULL;
}

PyObject *raise_last_error(void)
{
    return raise_allocation_error(NULL);
}

PyObject *none_or_error(int status)
{
    if (status != 0)
        return raise_last_error();
    Py_RETURN_NONE;
}

PyObject *bool_or_error(int status, int refusal)
{
    if (status != 0 && errno != refusal)
        return raise_last_error();
    return PyBool_FromLong(status == 0);
}
