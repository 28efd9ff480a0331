/* The module's entry point, and the translation of errno into exceptions. */
#include "core.h"

#include <errno.h>
#include <string.h>

PyObject *raise_last_error(void)
{
    int code = errno;
    PyObject *text = PyUnicode_DecodeFSDefault(shm_last_error());
    if (!text)
        return NULL;
    if (code == ENOMEM) {
        PyErr_SetObject(PyExc_MemoryError, text);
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

static PyMethodDef functions[] = {
    {"attach", attachment_open, METH_VARARGS, "Map a heap."},
    {0},
};

static struct PyModuleDef definition = {
    .m_base = PyModuleDef_HEAD_INIT,
    .m_name = "libshm._core",
    .m_doc = "The calls of libshm, with lifetimes tied to reference counts.",
    .m_size = -1,
    .m_methods = functions,
};

PyMODINIT_FUNC PyInit__core(void);

PyMODINIT_FUNC PyInit__core(void)
{
    PyObject *module = PyModule_Create(&definition);
    if (!module)
        return NULL;
    if (PyModule_AddType(module, &attachment_type) < 0 ||
        PyModule_AddType(module, &object_type) < 0 || PyModule_AddType(module, &buffer_type) < 0 ||
        PyModule_AddType(module, &message_type) < 0 || PyModule_AddType(module, &queue_type) < 0 ||
        PyModule_AddStringConstant(module, "VERSION", shm_version()) < 0 ||
        PyModule_AddIntConstant(module, "ROOT_NAME_MAX", SHM_ROOT_NAME_MAX) < 0)
        Py_CLEAR(module);
    return module;
}
