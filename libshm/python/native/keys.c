/* A dict's keys as bytes. Keys that are equal in Python have the same bytes.
 *
 * A str is its UTF-8, so that C can use the same map. Any other key, and each member of a tuple, is
 * a tag that UTF-8 never contains, a 16-bit length and then the contents. */
#include "core.h"

#include <shm/map.h>
#include <string.h>

enum tag { TAG_STR = 0xF8, TAG_BYTES, TAG_INT, TAG_LONG_INT, TAG_TUPLE };

enum { HEAD_BYTES = 1 + sizeof(uint16_t), HEXADECIMAL = 16 };

static const char LONE_SURROGATES[] = "surrogatepass";

/* ---- Encoding ---- */

void key_free(struct key *key)
{
    PyMem_Free(key->allocated);
}

static char *writable(struct key *key)
{
    return key->allocated ? key->allocated : key->small;
}

static int append(struct key *key, const void *bytes, Py_ssize_t size)
{
    size_t end = key->size + (size_t)size;
    if (end > SHM_MAP_KEY_MAX) {
        PyErr_Format(PyExc_ValueError, "a key cannot take over %zu bytes: use a digest of it",
                     SHM_MAP_KEY_MAX);
        return -1;
    }
    if (end > sizeof key->small && !key->allocated) {
        key->allocated = PyMem_Malloc(SHM_MAP_KEY_MAX);
        if (!key->allocated) {
            PyErr_NoMemory();
            return -1;
        }
        memcpy(key->allocated, key->small, key->size);
    }
    memcpy(writable(key) + key->size, bytes, (size_t)size);
    key->size = end;
    return 0;
}

static int append_text(struct key *key, PyObject *text)
{
    if (PyUnicode_IS_COMPACT_ASCII(text))
        return append(key, PyUnicode_DATA(text), PyUnicode_GET_LENGTH(text));
    PyObject *bytes = PyUnicode_AsEncodedString(text, "utf-8", LONE_SURROGATES);
    int status = bytes ? append(key, PyBytes_AS_STRING(bytes), PyBytes_GET_SIZE(bytes)) : -1;
    Py_XDECREF(bytes);
    return status;
}

/* This and the next append a member's contents, and give its tag or -1. */
static int append_int(struct key *key, PyObject *number)
{
    int overflow;
    long long value = PyLong_AsLongLongAndOverflow(number, &overflow);
    if (!overflow)
        return append(key, &value, sizeof value) < 0 ? -1 : TAG_INT;
    PyObject *digits = PyNumber_ToBase(number, HEXADECIMAL);
    int status = digits ? append_text(key, digits) : -1;
    Py_XDECREF(digits);
    return status < 0 ? -1 : TAG_LONG_INT;
}

static int append_scalar(struct key *key, PyObject *member)
{
    if (PyUnicode_Check(member))
        return append_text(key, member) < 0 ? -1 : TAG_STR;
    if (PyBytes_Check(member))
        return append(key, PyBytes_AS_STRING(member), PyBytes_GET_SIZE(member)) < 0 ? -1
                                                                                    : TAG_BYTES;
    if (PyLong_Check(member))
        return append_int(key, member);
    PyErr_Format(PyExc_TypeError, "a key is a str, bytes, an int or a tuple of them, not %s",
                 Py_TYPE(member)->tp_name);
    return -1;
}

/* NOLINTNEXTLINE(misc-no-recursion): Python limits the depth. */
static int append_member(struct key *key, PyObject *member)
{
    size_t start = key->size;
    if (append(key, (char[HEAD_BYTES]){0}, HEAD_BYTES) < 0 || Py_EnterRecursiveCall(" in a key"))
        return -1;
    int tag = PyTuple_Check(member) ? TAG_TUPLE : append_scalar(key, member);
    for (Py_ssize_t index = 0; tag == TAG_TUPLE && index < PyTuple_GET_SIZE(member); index++)
        if (append_member(key, PyTuple_GET_ITEM(member, index)) < 0)
            tag = -1;
    Py_LeaveRecursiveCall();
    uint16_t length = (uint16_t)(key->size - start - HEAD_BYTES);
    writable(key)[start] = (char)tag;
    memcpy(writable(key) + start + 1, &length, sizeof length);
    return tag < 0 ? -1 : 0;
}

int key_encode(struct key *key, PyObject *source)
{
    key->size = 0;
    key->allocated = NULL;
    int status = PyUnicode_Check(source) ? append_text(key, source) : append_member(key, source);
    key->bytes = writable(key);
    if (status < 0)
        key_free(key);
    return status;
}

/* ---- Decoding ---- */

static PyObject *malformed(void)
{
    return PyErr_Format(PyExc_ValueError, "this key was not written by Python");
}

static PyObject *decode_scalar(uint8_t tag, const char *contents, uint16_t length)
{
    long long value;
    if (tag == TAG_STR)
        return PyUnicode_DecodeUTF8(contents, length, LONE_SURROGATES);
    if (tag == TAG_BYTES)
        return PyBytes_FromStringAndSize(contents, length);
    if (tag == TAG_LONG_INT)
        return PyObject_CallFunction((PyObject *)&PyLong_Type, "y#i", contents, (Py_ssize_t)length,
                                     HEXADECIMAL);
    if (tag != TAG_INT || length != sizeof value)
        return malformed();
    memcpy(&value, contents, sizeof value);
    return PyLong_FromLongLong(value);
}

/* Decodes the member at *next, and moves that past it. */
/* NOLINTNEXTLINE(misc-no-recursion): Python limits the depth. */
static PyObject *decode_member(const char **next, const char *end)
{
    uint16_t length;
    if (end - *next < HEAD_BYTES)
        return malformed();
    uint8_t tag = (uint8_t) * *next;
    memcpy(&length, *next + 1, sizeof length);
    const char *contents = *next + HEAD_BYTES;
    if (end - contents < length)
        return malformed();
    *next = contents + length;
    if (tag != TAG_TUPLE)
        return decode_scalar(tag, contents, length);
    if (Py_EnterRecursiveCall(" in a key"))
        return NULL;
    PyObject *members = PyList_New(0);
    while (members && contents < *next) {
        PyObject *member = decode_member(&contents, *next);
        if (!member || PyList_Append(members, member) < 0)
            Py_CLEAR(members);
        Py_XDECREF(member);
    }
    Py_LeaveRecursiveCall();
    if (members)
        Py_SETREF(members, PyList_AsTuple(members));
    return members;
}

PyObject *key_decode(const char *bytes, size_t size)
{
    const char *next = bytes;
    PyObject *key = size > 0 && (uint8_t)bytes[0] >= TAG_STR
                        ? decode_member(&next, bytes + size)
                        : PyUnicode_DecodeUTF8(bytes, (Py_ssize_t)size, LONE_SURROGATES);
    if (key || !PyErr_ExceptionMatches(PyExc_ValueError))
        return key;
    PyErr_Clear();
    return PyBytes_FromStringAndSize(bytes, (Py_ssize_t)size);
}
