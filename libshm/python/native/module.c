/* The module's entry point. */
#include "core.h"

#include <errno.h>

/* A kind whose type is a base class gets the package's subclass through use_class. */
static PyTypeObject *const kind_types[KINDS] = {
    [KIND_BUFFER] = &buffer_type, [KIND_MESSAGE] = &message_type, [KIND_LIST] = &items_type,
    [KIND_LOCK] = &lock_type,     [KIND_QUEUE] = &queue_type,     [KIND_MAP] = &map_type,
};

static PyObject *use_class(PyObject *Py_UNUSED(module), PyObject *class)
{
    for (enum kind kind = 0; kind < KINDS && PyType_Check(class); kind++) {
        if (PyType_IsSubtype((PyTypeObject *)class, kind_types[kind])) {
            object_set_type(kind, (PyTypeObject *)new_reference(class));
            Py_RETURN_NONE;
        }
    }
    return PyErr_Format(PyExc_TypeError, "%R is not a class of heap objects", class);
}

static PyMethodDef functions[] = {
    {"attach", METHOD(attachment_open), METH_VARARGS | METH_KEYWORDS, "Map a heap."},
    {"buffer_at", buffer_at, METH_O, "The Buffer that has lent the byte at an address, or None."},
    {"configure", values_configure, METH_VARARGS, "Give the slow paths for values."},
    {"use_class", use_class, METH_O, "Make instances of this subclass in place of its base."},
    {0},
};

static struct PyModuleDef definition = {
    .m_base = PyModuleDef_HEAD_INIT,
    .m_name = "libshm._core",
    .m_doc = "The calls of libshm, with lifetimes tied to reference counts.",
    .m_size = -1,
    .m_methods = functions,
};

static int fill_module(PyObject *module)
{
    if (PyModule_AddType(module, &attachment_type) < 0 ||
        PyModule_AddType(module, &object_type) < 0 ||
        PyModule_AddType(module, &delivery_type) < 0 || PyType_Ready(&key_iterator_type) < 0)
        return -1;
    for (enum kind kind = 0; kind < KINDS; kind++) {
        object_set_type(kind, kind_types[kind]);
        if (PyModule_AddType(module, kind_types[kind]) < 0)
            return -1;
    }
    if (PyModule_AddStringConstant(module, "VERSION", shm_version()) < 0 ||
        PyModule_AddIntConstant(module, "ROOT_NAME_MAX", SHM_ROOT_NAME_MAX) < 0 ||
        PyModule_AddStringMacro(module, TICKET_PREFIX) < 0 ||
        PyModule_AddStringMacro(module, HELD_PREFIX) < 0)
        return -1;
    return queue_init(module) < 0 ? -1 : values_init();
}

PyMODINIT_FUNC PyInit__core(void);

PyMODINIT_FUNC PyInit__core(void)
{
    errno = transit_init();
    if (errno != 0)
        return PyErr_SetFromErrno(PyExc_OSError);
    PyObject *module = PyModule_Create(&definition);
    if (module && fill_module(module) < 0)
        Py_CLEAR(module);
    return module;
}
