/* The methods of Attachment that concern roots. Listings and counts leave out the roots that the
 * package keeps for references in transit. */
#include "core.h"

#include <errno.h>
#include <string.h>

static PyObject *none_or_allocation_error(const struct attachment *self, int status)
{
    return status == 0 ? new_reference(Py_None) : raise_allocation_error(self->heap);
}

PyObject *root_set(PyObject *attachment, PyObject *arguments)
{
    struct attachment *self = (struct attachment *)attachment;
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
    return none_or_allocation_error(self, status);
}

static PyObject *set_owned(struct attachment *self, const char *name, PyObject *value,
                           uint64_t owner)
{
    shm_ref ref = object_ref_in(self, value);
    if (!ref)
        return NULL;
    int status;
    WITHOUT_GIL(self, status = shm_root_set_owned(self->heap, name, ref, owner));
    return none_or_allocation_error(self, status);
}

PyObject *root_set_owned(PyObject *attachment, PyObject *arguments)
{
    const char *name;
    PyObject *value;
    unsigned long long owner;
    if (!PyArg_ParseTuple(arguments, "yOK", &name, &value, &owner))
        return NULL;
    return set_owned((struct attachment *)attachment, name, value, owner);
}

PyObject *root_set_while_held(PyObject *attachment, PyObject *arguments)
{
    struct attachment *self = (struct attachment *)attachment;
    PyObject *name, *value;
    if (!PyArg_ParseTuple(arguments, "SO", &name, &value))
        return NULL;
    PyObject *none = set_owned(self, PyBytes_AS_STRING(name), value, shm_handle_id(self->heap));
    if (none && transit_note((struct object *)value, name) < 0) {
        shm_root_set(self->heap, PyBytes_AS_STRING(name), 0);
        Py_CLEAR(none);
    }
    return none;
}

PyObject *root_cas(PyObject *attachment, PyObject *arguments)
{
    struct attachment *self = (struct attachment *)attachment;
    const char *name;
    unsigned long long expected;
    unsigned long long desired;
    if (!PyArg_ParseTuple(arguments, "yKK", &name, &expected, &desired))
        return NULL;
    int status;
    WITHOUT_GIL(self, status = shm_root_cas(self->heap, name, expected, desired));
    if (status != 0 && errno != EAGAIN)
        return raise_allocation_error(self->heap);
    return PyBool_FromLong(status == 0);
}

PyObject *root_hold(PyObject *attachment, PyObject *arguments)
{
    struct attachment *self = (struct attachment *)attachment;
    const char *name;
    int timeout;
    if (!PyArg_ParseTuple(arguments, "yi", &name, &timeout))
        return NULL;
    shm_ref ref;
    WITHOUT_GIL(self, ref = shm_root_hold(self->heap, name, timeout));
    if (ref)
        return object_adopt(self, ref);
    return errno == ETIMEDOUT || errno == ENOENT ? new_reference(Py_None) : raise_last_error();
}

PyObject *root_exists(PyObject *attachment, PyObject *arguments)
{
    const char *name;
    if (!PyArg_ParseTuple(arguments, "y", &name))
        return NULL;
    return bool_or_error(shm_root_get(((struct attachment *)attachment)->heap, name) ? 0 : -1,
                         ENOENT);
}

PyObject *root_remove(PyObject *attachment, PyObject *arguments)
{
    struct attachment *self = (struct attachment *)attachment;
    const char *name;
    if (!PyArg_ParseTuple(arguments, "y", &name))
        return NULL;
    int status;
    WITHOUT_GIL(self, status = shm_root_remove(self->heap, name));
    return bool_or_error(status, ENOENT);
}

/* ---- Listing and counting ---- */

struct search {
    const char *prefix; /* NULL for the program's own roots */
    Py_ssize_t most;    /* or 0 for all */
    PyObject *names;
};

static bool starts_with(const char *name, const char *prefix)
{
    return name[0] == prefix[0] && strncmp(name, prefix, strlen(prefix)) == 0;
}

/* A search also stops on an exception. */
static int visit_root(const char *name, shm_ref Py_UNUSED(ref), void *context)
{
    struct search *search = context;
    if (search->prefix ? !starts_with(name, search->prefix)
                       : starts_with(name, TICKET_PREFIX) || starts_with(name, HELD_PREFIX))
        return 0;
    PyObject *item = PyBytes_FromString(name);
    int status = item ? PyList_Append(search->names, item) : -1;
    Py_XDECREF(item);
    return status < 0 || PyList_GET_SIZE(search->names) == search->most;
}

static PyObject *names_or_error(struct search *search, int status)
{
    if (status < 0)
        raise_last_error();
    if (PyErr_Occurred())
        Py_CLEAR(search->names);
    return search->names;
}

static PyObject *scan_names(struct attachment *self, struct search search)
{
    int status;
    do {
        Py_XSETREF(search.names, PyList_New(0));
        if (!search.names)
            return NULL;
        status = shm_root_scan(self->heap, &self->root_cursor, visit_root, &search);
    } while (status < 0 && errno == EAGAIN);
    return names_or_error(&search, status);
}

PyObject *root_names(PyObject *attachment, PyObject *Py_UNUSED(none))
{
    struct search search = {.names = PyList_New(0)};
    if (!search.names)
        return NULL;
    return names_or_error(
        &search, shm_root_list(((struct attachment *)attachment)->heap, visit_root, &search));
}

PyObject *root_sample(PyObject *attachment, PyObject *most)
{
    struct search search = {.most = PyLong_AsSsize_t(most)};
    return PyErr_Occurred() ? NULL : scan_names((struct attachment *)attachment, search);
}

PyObject *root_names_under(PyObject *attachment, PyObject *prefix)
{
    struct search search = {.prefix = PyBytes_AsString(prefix)};
    return search.prefix ? scan_names((struct attachment *)attachment, search) : NULL;
}

PyObject *root_count(PyObject *attachment, PyObject *Py_UNUSED(none))
{
    struct attachment *self = (struct attachment *)attachment;
    int64_t count;
    WITHOUT_GIL(self, count = shm_root_count(self->heap, RESERVED_PREFIX));
    return count < 0 ? raise_last_error() : PyLong_FromLongLong(count);
}
