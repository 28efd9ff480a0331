/* The translation of errno into exceptions. */
#include "core.h"

#include <errno.h>

PyObject *raise_last_error(void)
{
    int code = errno;
    PyObject *text = PyUnicode_DecodeFSDefault(shm_last_error());
    if (!text)
        return NULL;
    if (code == ENOMEM) {
        PyObject *held_up = shm_last_shortage() == SHM_SHORTAGE_HELD_UP ? Py_True : Py_False;
        PyObject *error = PyObject_CallFunctionObjArgs(PyExc_MemoryError, text, NULL);
        if (error && PyObject_SetAttrString(error, "held_up", held_up) == 0)
            PyErr_SetObject(PyExc_MemoryError, error);
        Py_XDECREF(error);
    } else if (code == EINVAL || code == ERANGE || code == ENAMETOOLONG) {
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
