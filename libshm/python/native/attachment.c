/* Attachment: one shm_heap, with its statistics. It detaches when Python frees it,
 * which is after every object of the heap and every call in progress. */
#include "core.h"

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

/* ---- Values ---- */

static PyObject *pack(PyObject *self, PyObject *value)
{
    return value_pack((struct attachment *)self, value);
}

static PyObject *encode(PyObject *self, PyObject *value)
{
    return (PyObject *)value_encode((struct attachment *)self, value);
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

static PyObject *read_transit(PyObject *object, PyObject *Py_UNUSED(none))
{
    struct attachment *self = (struct attachment *)object;
    struct transit transit;
    WITHOUT_GIL(self, transit = transit_measure(self->heap));
    return Py_BuildValue("{sKsK}", "transit_references", (unsigned long long)transit.references,
                         "transit_bytes", (unsigned long long)transit.bytes);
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

static PyObject *get_handle_id(PyObject *self, void *Py_UNUSED(closure))
{
    uint64_t id = shm_handle_id(((struct attachment *)self)->heap);
    return id ? PyLong_FromUnsignedLongLong(id) : raise_last_error();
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
    {"new_uninitialized", buffer_new_uninitialized, METH_O, "Make a Buffer to be overwritten."},
    {"new_message", message_new, METH_VARARGS, "Make a Message of a pickle and its parts."},
    {"new_queue", queue_new, METH_O, "Make a Queue."},
    {"new_items", items_new, METH_VARARGS, "Make a List of its entries and its parts."},
    {"new_map", map_new, METH_O, "Make a Dict."},
    {"new_lock", lock_new, METH_NOARGS, "Make a Lock."},
    {"pack", pack, METH_O, "A value's pickle if that is all it needs, else its object."},
    {"encode", encode, METH_O, "The object that stands for a value."},
    {"root_set", root_set, METH_VARARGS, "Set a root, for good or for some milliseconds."},
    {"root_set_owned", root_set_owned, METH_VARARGS, "Set a root that ends with a handle."},
    {"root_set_while_held", root_set_while_held, METH_VARARGS,
     "Set a root that ends when this process drops the object."},
    {"root_cas", root_cas, METH_VARARGS, "Swap a root's reference; False on a mismatch."},
    {"root_hold", root_hold, METH_VARARGS, "Wait for a root's object; None if the time ran out."},
    {"root_exists", root_exists, METH_VARARGS, "Whether there is such a root."},
    {"root_remove", root_remove, METH_VARARGS, "Remove a root; False if there was none."},
    {"root_names", root_names, METH_NOARGS, "The names of the roots, in order."},
    {"root_count", root_count, METH_NOARGS, "How many roots there are."},
    {"root_sample", root_sample, METH_O, "At most so many names, in no order."},
    {"root_names_under", root_names_under, METH_O, "The names with a prefix, in no order."},
    {"transit", read_transit, METH_NOARGS, "The figures of the references in transit."},
    {"stats", read_stats, METH_NOARGS, "The fields of struct shm_stats."},
    {"collect", collect, METH_NOARGS, "Call shm_collect."},
    {"trim", trim, METH_NOARGS, "Call shm_trim."},
    {"lock_memory", lock_memory, METH_NOARGS, "Call shm_lock_memory."},
    {"set_limit", set_limit, METH_O, "Call shm_set_limit."},
    {0},
};

static PyGetSetDef attachment_properties[] = {
    {"id", get_id, NULL, "The number that tells this heap from all others.", NULL},
    {"handle_id", get_handle_id, NULL, "Call shm_handle_id.", NULL},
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
