/* The module's entry point. */
#include "core.h"

static PyMethodDef functions[] = {
    {"attach", (PyCFunction)(void (*)(void))attachment_open, METH_VARARGS | METH_KEYWORDS,
     "Map a heap."},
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
    object_set_subtypes(&buffer_type, &message_type, &queue_type);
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
