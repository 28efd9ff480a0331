/* Attachment: one shm_heap, with its roots and statistics. It detaches when Python frees it,
 * which is after every object of the heap and every call in progress. */
#include "core.h"

#include <errno.h>

PyObject *attachment_open(PyObject *Py_UNUSED(module), PyObject *arguments, PyObject *keywords)
{
    static char *names[] = {"name", "create", "limit", "idle_exit", NULL};
    PyObject *name;
    int create;
    unsigned long long limit;
    unsigned long long idle_exit_ms;
    if (!PyArg_ParseTupleAndKeywords(arguments, keywords, "Op$KK", names, &name, &create, &limit,
                                     &idle_exit_ms))
        return NULL;
    const struct shm_attach_options options = {.limit_bytes = limit, .idle_exit_ms = idle_exit_ms};
    PyObject *encoded = NULL;
    if (name != Py_None && !PyUnicode_FSConverter(name, &encoded))
        return NULL;
    const char *text = encoded ? PyBytes_AS_STRING(encoded) : NULL;
    struct attachment *self = (struct attachment *)PyType_GenericAlloc(&attachment_type, 0);
    if (self) {
        WITHOUT_GIL(self, self->heap = shm_attach_with(text, create ? SHM_ATTACH_CREATE : 0,
                                                       &options, sizeof options));
        if (!self->heap) {
            raise_last_error();
            Py_CLEAR(self);
        }
    }
    Py_XDECREF(encoded);
    return (PyObject *)self;
}

static void attachment_dealloc(PyObject *object)
{
    struct attachment *self = (struct attachment *)object;
    if (self->weak_references)
        PyObject_ClearWeakRefs(object);
    if (self->heap)
        shm_detach(self->heap);
    Py_TYPE(object)->tp_free(object);
}

/* ---- Roots ---- */

static PyObject *root_set(PyObject *object, PyObject *arguments)
{
    struct attachment *self = (struct attachment *)object;
    const char *name;
    PyObject *value;
    unsigned long long lifetime_ms = 0;
    if (!PyArg_ParseTuple(arguments, "yO|K", &name, &value, &lifetime_ms))
        return NULL;
    shm_ref ref = object_ref_in(self, value);
    if (!ref)
        return NULL;
    int status;
    if (lifetime_ms)
        WITHOUT_GIL(self, status = shm_root_set_expiring(self->heap, name, ref, lifetime_ms));
    else
        WITHOUT_GIL(self, status = shm_root_set(self->heap, name, ref));
    return none_or_error(status);
}

static PyObject *root_cas(PyObject *object, PyObject *arguments)
{
    struct attachment *self = (struct attachment *)object;
    const char *name;
    unsigned long long expected;
    unsigned long long desired;
    if (!PyArg_ParseTuple(arguments, "yKK", &name, &expected, &desired))
        return NULL;
    int status;
    WITHOUT_GIL(self, status = shm_root_cas(self->heap, name, expected, desired));
    return bool_or_error(status, EAGAIN);
}

static PyObject *root_hold(PyObject *object, PyObject *arguments)
{
    struct attachment *self = (struct attachment *)object;
    const char *name;
    int timeout;
    if (!PyArg_ParseTuple(arguments, "yi", &name, &timeout))
        return NULL;
    shm_ref ref;
    WITHOUT_GIL(self, ref = shm_root_hold(self->heap, name, timeout));
    return object_adopt_awaited(self, ref);
}

static PyObject *root_exists(PyObject *object, PyObject *arguments)
{
    struct attachment *self = (struct attachment *)object;
    const char *name;
    if (!PyArg_ParseTuple(arguments, "y", &name))
        return NULL;
    shm_ref ref;
    WITHOUT_GIL(self, ref = shm_root_get(self->heap, name));
    return bool_or_error(ref ? 0 : -1, ENOENT);
}

static PyObject *root_remove(PyObject *object, PyObject *arguments)
{
    struct attachment *self = (struct attachment *)object;
    const char *name;
    if (!PyArg_ParseTuple(arguments, "y", &name))
        return NULL;
    int status;
    WITHOUT_GIL(self, status = shm_root_remove(self->heap, name));
    return bool_or_error(status, ENOENT);
}

static int append_name(const char *name, shm_ref Py_UNUSED(ref), void *names)
{
    PyObject *item = PyBytes_FromString(name);
    int status = item ? PyList_Append(names, item) : -1;
    Py_XDECREF(item);
    return status;
}

static PyObject *root_names(PyObject *object, PyObject *Py_UNUSED(none))
{
    PyObject *names = PyList_New(0);
    if (names && shm_root_list(((struct attachment *)object)->heap, append_name, names) != 0) {
        if (!PyErr_Occurred())
            raise_last_error();
        Py_CLEAR(names);
    }
    return names;
}

/* ---- Statistics and control ---- */

#define STAT(field)                                                                                \
    {                                                                                              \
        .name = #field, .offset = offsetof(struct shm_stats, field)                                \
    }

static const struct {
    const char *name;
    size_t offset;
} stat_fields[] = {
    STAT(limit_bytes),    STAT(resident_bytes), STAT(live_bytes),     STAT(live_objects),
    STAT(cached_bytes),   STAT(free_bytes),     STAT(overhead_bytes), STAT(span_bytes),
    STAT(returned_bytes), STAT(bad_frees),      STAT(clients),        STAT(roots),
    STAT(collections),    STAT(recoveries),
};

static PyObject *read_stats(PyObject *object, PyObject *Py_UNUSED(none))
{
    struct attachment *self = (struct attachment *)object;
    struct shm_stats stats;
    int status;
    WITHOUT_GIL(self, status = shm_stats(self->heap, &stats, sizeof stats));
    if (status != 0)
        return raise_last_error();
    PyObject *figures = PyDict_New();
    for (size_t index = 0; figures && index < sizeof stat_fields / sizeof *stat_fields; index++) {
        const void *field = (const char *)&stats + stat_fields[index].offset;
        PyObject *figure = PyLong_FromUnsignedLongLong(*(const uint64_t *)field);
        if (!figure || PyDict_SetItemString(figures, stat_fields[index].name, figure) < 0)
            Py_CLEAR(figures);
        Py_XDECREF(figure);
    }
    return figures;
}

static PyObject *call_without_gil(PyObject *object, int (*request)(shm_heap *))
{
    struct attachment *self = (struct attachment *)object;
    int status;
    WITHOUT_GIL(self, status = request(self->heap));
    return none_or_error(status);
}

static PyObject *collect(PyObject *self, PyObject *Py_UNUSED(none))
{
    return call_without_gil(self, shm_collect);
}

static PyObject *trim(PyObject *self, PyObject *Py_UNUSED(none))
{
    return call_without_gil(self, shm_trim);
}

static PyObject *lock_memory(PyObject *self, PyObject *Py_UNUSED(none))
{
    return call_without_gil(self, shm_lock_memory);
}

static PyObject *set_limit(PyObject *object, PyObject *limit)
{
    struct attachment *self = (struct attachment *)object;
    Py_ssize_t bytes = PyNumber_AsSsize_t(limit, NULL);
    if (bytes == -1 && PyErr_Occurred())
        return NULL;
    if (bytes < 0)
        return PyErr_Format(PyExc_ValueError, "a heap's limit cannot be negative: %R", limit);
    int status;
    WITHOUT_GIL(self, status = shm_set_limit(self->heap, (uint64_t)bytes));
    return none_or_error(status);
}

static PyObject *get_id(PyObject *self, void *Py_UNUSED(closure))
{
    return PyLong_FromUnsignedLongLong(shm_heap_id(((struct attachment *)self)->heap));
}

static PyObject *get_reachable_bytes(PyObject *self, void *Py_UNUSED(closure))
{
    return PyLong_FromUnsignedLongLong(shm_reachable_bytes(((struct attachment *)self)->heap));
}

static PyObject *get_path(PyObject *self, void *Py_UNUSED(closure))
{
    return PyUnicode_DecodeFSDefault(shm_heap_path(((struct attachment *)self)->heap));
}

static PyMethodDef attachment_methods[] = {
    {"new_buffer", buffer_new, METH_O, "Make a zeroed Buffer."},
    {"new_message", message_new, METH_VARARGS, "Make a Message of a pickle and its parts."},
    {"new_queue", queue_new, METH_O, "Make a Queue."},
    {"root_set", root_set, METH_VARARGS, "Set a root, for good or for some milliseconds."},
    {"root_cas", root_cas, METH_VARARGS, "Swap a root's reference; False on a mismatch."},
    {"root_hold", root_hold, METH_VARARGS, "Wait for a root's object; None if the time ran out."},
    {"root_exists", root_exists, METH_VARARGS, "Whether there is such a root."},
    {"root_remove", root_remove, METH_VARARGS, "Remove a root; False if there was none."},
    {"root_names", root_names, METH_NOARGS, "The names of the roots, in order."},
    {"stats", read_stats, METH_NOARGS, "The fields of struct shm_stats."},
    {"collect", collect, METH_NOARGS, "Call shm_collect."},
    {"trim", trim, METH_NOARGS, "Call shm_trim."},
    {"lock_memory", lock_memory, METH_NOARGS, "Call shm_lock_memory."},
    {"set_limit", set_limit, METH_O, "Call shm_set_limit."},
    {0},
};

static PyGetSetDef attachment_properties[] = {
    {"id", get_id, NULL, "The number that tells this heap from all others.", NULL},
    {"reachable_bytes", get_reachable_bytes, NULL, "Call shm_reachable_bytes.", NULL},
    {"path", get_path, NULL, "The path of the heap's socket.", NULL},
    {0},
};

PyTypeObject attachment_type = {
    .ob_base = {PyObject_HEAD_INIT(NULL) 0},
    .tp_name = "libshm._core.Attachment",
    .tp_doc = "This process's mapping of a heap.",
    .tp_basicsize = sizeof(struct attachment),
    .tp_flags = Py_TPFLAGS_DEFAULT,
    .tp_dealloc = attachment_dealloc,
    .tp_weaklistoffset = offsetof(struct attachment, weak_references),
    .tp_methods = attachment_methods,
    .tp_getset = attachment_properties,
};
