/* Python values as heap objects: the fast paths of what _values.py describes.
 *
 * A small value that is made only of built-in types goes straight to pickle. Anything else goes to
 * the functions that the package gives to configure(). */
#include "core.h"

enum {
    PROTOCOL = 5,
    /* Past this many items, the slow path's fixed cost no longer matters. It also ends cycles. */
    MOST_PLAIN_ITEMS = 256,
};

/* Fixed once the package is imported. */
static struct {
    PyObject *dumps, *loads, *protocol;
    PyObject *pack, *unpack, *is_hopeless;
} codec;

int values_init(void)
{
    PyObject *pickle = PyImport_ImportModule("pickle");
    if (!pickle)
        return -1;
    codec.dumps = PyObject_GetAttrString(pickle, "dumps");
    codec.loads = codec.dumps ? PyObject_GetAttrString(pickle, "loads") : NULL;
    codec.protocol = codec.loads ? PyLong_FromLong(PROTOCOL) : NULL;
    Py_DECREF(pickle);
    return codec.protocol ? 0 : -1;
}

PyObject *values_configure(PyObject *Py_UNUSED(module), PyObject *arguments)
{
    if (!PyArg_ParseTuple(arguments, "OOO", &codec.pack, &codec.unpack, &codec.is_hopeless))
        return NULL;
    Py_INCREF(arguments); /* for good */
    Py_RETURN_NONE;
}

static bool is_scalar(PyObject *value)
{
    return PyUnicode_CheckExact(value) || PyLong_CheckExact(value) || PyFloat_CheckExact(value) ||
           PyBytes_CheckExact(value) || value == Py_None || PyBool_Check(value);
}

static bool is_plain(PyObject *value)
{
    PyObject *found[MOST_PLAIN_ITEMS];
    Py_ssize_t count = 0;
    found[count++] = value;
    for (Py_ssize_t next = 0; next < count; next++) {
        PyObject *item = found[next];
        Py_ssize_t room = MOST_PLAIN_ITEMS - count;
        if ((PyTuple_CheckExact(item) || PyList_CheckExact(item)) && Py_SIZE(item) <= room) {
            for (Py_ssize_t index = 0; index < Py_SIZE(item); index++)
                found[count++] = PySequence_Fast_ITEMS(item)[index];
        } else if (PyDict_CheckExact(item) && PyDict_GET_SIZE(item) <= room / 2) {
            PyObject *key, *member;
            for (Py_ssize_t position = 0; PyDict_Next(item, &position, &key, &member);) {
                found[count++] = key;
                found[count++] = member;
            }
        } else if (!is_scalar(item)) {
            return false;
        }
    }
    return true;
}

PyObject *value_pack(struct attachment *attachment, PyObject *value)
{
    if (is_plain(value))
        return PyObject_Vectorcall(codec.dumps, (PyObject *[]){value, codec.protocol}, 2, NULL);
    if (PyObject_TypeCheck(value, &object_type) &&
        ((struct object *)value)->attachment == attachment)
        return new_reference(value);
    PyObject *packed =
        PyObject_Vectorcall(codec.pack, (PyObject *[]){(PyObject *)attachment, value}, 2, NULL);
    if (packed && !PyBytes_Check(packed) && !object_ref_in(attachment, packed))
        Py_CLEAR(packed);
    return packed;
}

struct object *value_encode(struct attachment *attachment, PyObject *value)
{
    PyObject *packed = value_pack(attachment, value);
    if (packed && PyBytes_Check(packed))
        Py_SETREF(packed, (PyObject *)object_compose(attachment, KIND_MESSAGE, packed, NULL));
    return (struct object *)packed;
}

PyObject *value_unpickle(PyObject *pickle)
{
    return PyObject_CallOneArg(codec.loads, pickle);
}

PyObject *value_decode(struct object *item)
{
    bool has_no_parts = item->data == shm_ptr(item->attachment->heap, item->ref);
    if (Py_IS_TYPE(item, &message_type) && has_no_parts)
        return value_unpickle((PyObject *)item);
    if (Py_IS_TYPE(item, &buffer_type))
        return new_reference(item);
    return PyObject_CallOneArg(codec.unpack, (PyObject *)item);
}

bool value_is_hopeless(struct object *queue, struct object *item)
{
    PyObject *type, *error, *traceback;
    PyErr_Fetch(&type, &error, &traceback);
    PyErr_NormalizeException(&type, &error, &traceback);
    PyObject *verdict = PyObject_CallFunctionObjArgs(codec.is_hopeless, queue, item, error,
                                                     traceback ? traceback : Py_None, NULL);
    bool hopeless = verdict == Py_True;
    if (verdict) {
        Py_DECREF(verdict);
        PyErr_Restore(type, error, traceback);
    } else {
        Py_XDECREF(type);
        Py_XDECREF(error);
        Py_XDECREF(traceback);
    }
    return hopeless;
}
