/* Map: the base of libshm.Dict, with the calls that must be fast.
 *
 * An int of 64 bits is stored as those 8 bytes, which is what the map can add to. A value that has
 * objects in the heap, or is big, is a reference. Any other is its pickle, padded if that has 8
 * bytes. Other bytes were written by C, and are read as bytes. */
#include "core.h"

#include <errno.h>
#include <math.h>
#include <shm/map.h>
#include <string.h>

enum {
    LARGEST_COPIED = 64 << 10, /* beyond this, copying a pickle out costs more than holding it */
    STACK_BYTES = 1024,
    MS_PER_SECOND = 1000,
    MAX_TTL_SECONDS = 1000000000, /* 31 years */
};

static const char PICKLE_START[] = "\x80\x05";

PyObject *map_new(PyObject *attachment, PyObject *max_bytes)
{
    struct attachment *owner = (struct attachment *)attachment;
    Py_ssize_t budget = max_bytes == Py_None ? 0 : PyNumber_AsSsize_t(max_bytes, NULL);
    if (budget == -1 && PyErr_Occurred())
        return NULL;
    if (max_bytes != Py_None && budget < 1)
        return PyErr_Format(PyExc_ValueError, "max_bytes must be positive, or None, not %R",
                            max_bytes);
    shm_ref ref;
    WITHOUT_GIL(owner, ref = shm_map_new(owner->heap, (uint64_t)budget));
    return ref ? object_adopt(owner, ref) : raise_allocation_error(owner->heap);
}

/* ---- Reading ---- */

/* A value as the map has it. */
struct stored {
    PyObject *bytes;
    PyObject *object; /* or NULL */
};

static void stored_free(struct stored *stored)
{
    Py_CLEAR(stored->bytes);
    Py_CLEAR(stored->object);
}

/* 1 if the key is there, 0 if not, or -1 with an exception. */
static int fetch_encoded(const struct object *self, const struct key *key, unsigned flags,
                         struct stored *stored)
{
    shm_heap *heap = self->attachment->heap;
    char small[STACK_BYTES];
    shm_ref ref;
    ssize_t room = sizeof small;
    ssize_t size =
        shm_map_fetch(heap, self->ref, key->bytes, key->size, small, sizeof small, &ref, flags);
    while (size > room) {
        room = size;
        Py_XSETREF(stored->bytes, PyBytes_FromStringAndSize(NULL, room));
        if (!stored->bytes)
            return -1;
        size = shm_map_fetch(heap, self->ref, key->bytes, key->size,
                             PyBytes_AS_STRING(stored->bytes), (size_t)room, &ref, SHM_MAP_PEEK);
    }
    if (size < 0 && errno == ENOENT)
        return 0;
    if (size < 0) {
        raise_allocation_error(heap);
        return -1;
    }
    if (ref && !(stored->object = object_adopt(self->attachment, ref)))
        return -1;
    if (!stored->bytes || size < room)
        Py_XSETREF(stored->bytes,
                   PyBytes_FromStringAndSize(
                       stored->bytes ? PyBytes_AS_STRING(stored->bytes) : small, size));
    return stored->bytes ? 1 : -1;
}

/* The caller frees `stored` whatever the result. */
static int fetch(PyObject *self, PyObject *name, unsigned flags, struct stored *stored)
{
    struct key key;
    *stored = (struct stored){0};
    if (key_encode(&key, name) < 0)
        return -1;
    int found = fetch_encoded((struct object *)self, &key, flags, stored);
    key_free(&key);
    return found;
}

static PyObject *decode(const struct stored *stored)
{
    const char *bytes = PyBytes_AS_STRING(stored->bytes);
    int64_t number;
    if (stored->object)
        return value_decode((struct object *)stored->object);
    if (PyBytes_GET_SIZE(stored->bytes) == sizeof number) {
        memcpy(&number, bytes, sizeof number);
        return PyLong_FromLongLong(number);
    }
    bool is_pickle = strncmp(bytes, PICKLE_START, strlen(PICKLE_START)) == 0;
    return is_pickle ? value_unpickle(stored->bytes) : new_reference(stored->bytes);
}

static PyObject *raise_key_error(PyObject *name)
{
    PyObject *error = PyObject_CallOneArg(PyExc_KeyError, name);
    if (error)
        PyErr_SetObject(PyExc_KeyError, error);
    Py_XDECREF(error);
    return NULL;
}

/* With no `fallback`, a key that is absent raises KeyError. */
static PyObject *look_up(PyObject *self, PyObject *name, PyObject *fallback)
{
    struct stored stored;
    int found = fetch(self, name, 0, &stored);
    PyObject *value = found > 0 ? decode(&stored) : NULL;
    stored_free(&stored);
    if (found != 0)
        return value;
    return fallback ? new_reference(fallback) : raise_key_error(name);
}

static PyObject *map_subscript(PyObject *self, PyObject *name)
{
    return look_up(self, name, NULL);
}

static PyObject *map_get(PyObject *self, PyObject *arguments, PyObject *keywords)
{
    static char *names[] = {"key", "default", NULL};
    PyObject *name, *fallback = Py_None;
    if (!PyArg_ParseTupleAndKeywords(arguments, keywords, "O|O:get", names, &name, &fallback))
        return NULL;
    return look_up(self, name, fallback);
}

static PyObject *map_peek(PyObject *self, PyObject *name)
{
    struct stored stored;
    int found = fetch(self, name, SHM_MAP_PEEK, &stored);
    PyObject *result = found == 0 ? new_reference(Py_None) : NULL;
    if (found > 0)
        result = Py_BuildValue("N(OO)", decode(&stored), stored.bytes,
                               stored.object ? stored.object : Py_None);
    stored_free(&stored);
    return result;
}

static int map_contains(PyObject *object, PyObject *name)
{
    const struct object *self = (struct object *)object;
    struct key key;
    if (key_encode(&key, name) < 0)
        return -1;
    int found = shm_map_fetch(self->attachment->heap, self->ref, key.bytes, key.size, NULL, 0, NULL,
                              SHM_MAP_PEEK) >= 0;
    if (!found && errno != ENOENT) {
        raise_last_error();
        found = -1;
    }
    key_free(&key);
    return found;
}

/* ---- Writing ---- */

/* A value on its way into the map. */
struct packed {
    struct shm_map_value value;
    char small[sizeof(int64_t)];
    PyObject *owner; /* of the bytes or of the reference; or NULL */
};

static void pack_object(struct packed *packed)
{
    const struct object *object = (struct object *)packed->owner;
    shm_heap *heap = object->attachment->heap;
    packed->value = (struct shm_map_value){.data = "", .ref = object->ref};
    if (!Py_IS_TYPE(object, &message_type) && !PyObject_TypeCheck(object, &items_type))
        return;
    for (size_t index = shm_nrefs(heap, object->ref); index-- > 0;)
        packed->value.extra_bytes += shm_usable_size(heap, shm_load(heap, object->ref, index));
}

static int pack(struct attachment *attachment, PyObject *value, struct packed *packed)
{
    int overflow = 1;
    int64_t number = PyLong_CheckExact(value) ? PyLong_AsLongLongAndOverflow(value, &overflow) : 0;
    *packed = (struct packed){.value = {.data = packed->small, .size = sizeof number}};
    if (!overflow) {
        memcpy(packed->small, &number, sizeof number);
        return 0;
    }
    packed->owner = value_pack(attachment, value);
    if (packed->owner && PyBytes_Check(packed->owner) &&
        PyBytes_GET_SIZE(packed->owner) > LARGEST_COPIED)
        Py_SETREF(packed->owner,
                  (PyObject *)object_compose(attachment, KIND_MESSAGE, packed->owner, NULL));
    if (!packed->owner)
        return -1;
    if (PyBytes_Check(packed->owner)) {
        size_t size = (size_t)PyBytes_GET_SIZE(packed->owner);
        packed->value.data = PyBytes_AS_STRING(packed->owner);
        packed->value.size = size + (size == sizeof number); /* bytes end with a NUL */
    } else {
        pack_object(packed);
    }
    return 0;
}

static int parse_ttl(PyObject *ttl, void *milliseconds)
{
    double seconds = ttl == Py_None ? INFINITY : PyFloat_AsDouble(ttl);
    if (seconds == -1 && PyErr_Occurred())
        return 0;
    if (!(seconds > 0)) {
        PyErr_Format(PyExc_ValueError, "a ttl is a positive number of seconds, or None, not %R",
                     ttl);
        return 0;
    }
    *(uint64_t *)milliseconds =
        seconds > MAX_TTL_SECONDS ? 0 : (uint64_t)(seconds * MS_PER_SECOND) + 1;
    return 1;
}

struct change {
    PyObject *value; /* NULL to remove the key, which must then be conditional */
    uint64_t ttl_ms;
    bool conditional;
    const struct shm_map_value *expected; /* NULL for an absent key */
};

/* 1 if it was made, 0 if its condition was false, or -1 with an exception. */
static int make_change(PyObject *object, PyObject *name, struct change change)
{
    struct attachment *owner = ((struct object *)object)->attachment;
    shm_ref map = ((struct object *)object)->ref;
    struct key key;
    struct packed packed = {0};
    if (key_encode(&key, name) < 0)
        return -1;
    int made = -1;
    if (!change.value || pack(owner, change.value, &packed) == 0) {
        const struct shm_map_value *desired = change.value ? &packed.value : NULL;
        int status;
        if (change.conditional)
            WITHOUT_GIL(owner, status = shm_map_cas(owner->heap, map, key.bytes, key.size,
                                                    change.expected, desired, change.ttl_ms));
        else
            WITHOUT_GIL(owner, status = shm_map_put(owner->heap, map, key.bytes, key.size, desired,
                                                    change.ttl_ms));
        if (status == 0 || (change.conditional && errno == EAGAIN))
            made = status == 0;
        else
            raise_allocation_error(owner->heap);
    }
    Py_XDECREF(packed.owner);
    key_free(&key);
    return made;
}

static PyObject *bool_or_null(int truth)
{
    return truth < 0 ? NULL : PyBool_FromLong(truth);
}

static int remove_key(const struct object *self, PyObject *name)
{
    struct key key;
    if (key_encode(&key, name) < 0)
        return -1;
    int status = shm_map_remove(self->attachment->heap, self->ref, key.bytes, key.size);
    if (status != 0 && errno == ENOENT)
        raise_key_error(name);
    else if (status != 0)
        raise_last_error();
    key_free(&key);
    return status;
}

static int map_assign(PyObject *self, PyObject *name, PyObject *value)
{
    if (!value)
        return remove_key((struct object *)self, name);
    return make_change(self, name, (struct change){.value = value}) < 0 ? -1 : 0;
}

static int set_or_add(PyObject *self, PyObject *arguments, PyObject *keywords, bool only_if_absent)
{
    static char *names[] = {"key", "value", "ttl", NULL};
    PyObject *name;
    struct change change = {.conditional = only_if_absent};
    if (!PyArg_ParseTupleAndKeywords(arguments, keywords,
                                     only_if_absent ? "OO|O&:add" : "OO|O&:set", names, &name,
                                     &change.value, parse_ttl, &change.ttl_ms))
        return -1;
    return make_change(self, name, change);
}

static PyObject *map_set(PyObject *self, PyObject *arguments, PyObject *keywords)
{
    return set_or_add(self, arguments, keywords, false) < 0 ? NULL : new_reference(Py_None);
}

static PyObject *map_add(PyObject *self, PyObject *arguments, PyObject *keywords)
{
    return bool_or_null(set_or_add(self, arguments, keywords, true));
}

static PyObject *map_swap(PyObject *self, PyObject *arguments)
{
    PyObject *name, *bytes, *object;
    struct shm_map_value expected = {0};
    struct change change = {.conditional = true, .expected = &expected};
    if (!PyArg_ParseTuple(arguments, "O(SO)|OO&", &name, &bytes, &object, &change.value, parse_ttl,
                          &change.ttl_ms))
        return NULL;
    expected.data = PyBytes_AS_STRING(bytes);
    expected.size = (size_t)PyBytes_GET_SIZE(bytes);
    if (object != Py_None &&
        !(expected.ref = object_ref_in(((struct object *)self)->attachment, object)))
        return NULL;
    return bool_or_null(make_change(self, name, change));
}

static PyObject *map_incr(PyObject *object, PyObject *arguments, PyObject *keywords)
{
    static char *names[] = {"key", "delta", "ttl", NULL};
    struct attachment *owner = ((struct object *)object)->attachment;
    shm_ref map = ((struct object *)object)->ref;
    PyObject *name;
    long long delta = 1;
    uint64_t ttl_ms = 0;
    struct key key;
    if (!PyArg_ParseTupleAndKeywords(arguments, keywords, "O|LO&:incr", names, &name, &delta,
                                     parse_ttl, &ttl_ms) ||
        key_encode(&key, name) < 0)
        return NULL;
    int64_t sum;
    int status;
    WITHOUT_GIL(owner, status = shm_map_incr_expiring(owner->heap, map, key.bytes, key.size, delta,
                                                      ttl_ms, &sum));
    if (status != 0 && errno == EINVAL)
        PyErr_Format(PyExc_TypeError, "the value of %R is not an int of 64 bits", name);
    else if (status != 0 && errno == ERANGE)
        PyErr_Format(PyExc_OverflowError, "the value of %R would not fit in 64 bits", name);
    else if (status != 0)
        raise_allocation_error(owner->heap);
    key_free(&key);
    return status == 0 ? PyLong_FromLongLong(sum) : NULL;
}

/* ---- The whole map ---- */

static PyObject *map_clear(PyObject *object, PyObject *Py_UNUSED(none))
{
    struct attachment *owner = ((struct object *)object)->attachment;
    shm_ref map = ((struct object *)object)->ref;
    int status;
    WITHOUT_GIL(owner, status = shm_map_clear(owner->heap, map));
    return none_or_error(status);
}

static PyObject *map_stats(PyObject *object, PyObject *Py_UNUSED(none))
{
    struct attachment *owner = ((struct object *)object)->attachment;
    shm_ref map = ((struct object *)object)->ref;
    struct shm_map_stats stats;
    int status;
    WITHOUT_GIL(owner, status = shm_map_stats(owner->heap, map, &stats, sizeof stats));
    if (status != 0)
        return raise_last_error();
    const unsigned long long figures[] = {stats.entries,    stats.bytes,  stats.max_bytes,
                                          stats.hits,       stats.misses, stats.evictions,
                                          stats.expirations};
    PyObject *tuple = PyTuple_New(Py_ARRAY_LENGTH(figures));
    for (Py_ssize_t index = 0; tuple && index < PyTuple_GET_SIZE(tuple); index++) {
        PyObject *figure = PyLong_FromUnsignedLongLong(figures[index]);
        if (figure)
            PyTuple_SET_ITEM(tuple, index, figure);
        else
            Py_CLEAR(tuple);
    }
    return tuple;
}

struct key_iterator {
    PyObject_HEAD
    PyObject *map;
    shm_map_iter *walk;
};

static PyObject *map_iterate(PyObject *object)
{
    const struct object *self = (struct object *)object;
    struct key_iterator *iterator =
        (struct key_iterator *)PyType_GenericAlloc(&key_iterator_type, 0);
    if (!iterator)
        return NULL;
    iterator->map = new_reference(object);
    iterator->walk = shm_map_iter_new(self->attachment->heap, self->ref);
    if (!iterator->walk) {
        raise_last_error();
        Py_CLEAR(iterator);
    }
    return (PyObject *)iterator;
}

static PyObject *key_iterator_next(PyObject *self)
{
    size_t size;
    const char *key = shm_map_iter_next(((struct key_iterator *)self)->walk, &size);
    if (key)
        return key_decode(key, size);
    return errno == ENOENT ? NULL : raise_last_error();
}

static void key_iterator_dealloc(PyObject *object)
{
    struct key_iterator *self = (struct key_iterator *)object;
    shm_map_iter_free(self->walk);
    Py_DECREF(self->map);
    Py_TYPE(object)->tp_free(object);
}

PyTypeObject key_iterator_type = {
    .ob_base = {PyObject_HEAD_INIT(NULL) 0},
    .tp_name = "libshm._core.KeyIterator",
    .tp_basicsize = sizeof(struct key_iterator),
    .tp_flags = Py_TPFLAGS_DEFAULT,
    .tp_dealloc = key_iterator_dealloc,
    .tp_iter = PyObject_SelfIter,
    .tp_iternext = key_iterator_next,
};

enum { WITH_KEYWORDS = METH_VARARGS | METH_KEYWORDS };

static PyMethodDef map_methods[] = {
    {"get", METHOD(map_get), WITH_KEYWORDS,
     "get($self, key, default=None)\n--\n\nA key's value, or the default."},
    {"set", METHOD(map_set), WITH_KEYWORDS,
     "set($self, key, value, ttl=None)\n--\n\nSet a key, for good or for `ttl` seconds."},
    {"add", METHOD(map_add), WITH_KEYWORDS,
     "add($self, key, value, ttl=None)\n--\n\nSet a key that is absent; False if it is there."},
    {"incr", METHOD(map_incr), WITH_KEYWORDS,
     "incr($self, key, delta=1, ttl=None)\n--\n\nAdd to an int and return the sum. An absent key "
     "starts at 0, and gets the `ttl`."},
    {"clear", map_clear, METH_NOARGS, "Remove every key, at one instant."},
    {"_peek", map_peek, METH_O,
     "A key's value and its version, or None. It is not a hit or a miss."},
    {"_swap", map_swap, METH_VARARGS,
     "Set a key, or with no value remove it, if it has a version."},
    {"_stats", map_stats, METH_NOARGS, "The fields of struct shm_map_stats."},
    {0},
};

PyTypeObject map_type = {
    .ob_base = {PyObject_HEAD_INIT(NULL) 0},
    .tp_name = "libshm._core.Map",
    .tp_doc = "A hash map of values in a heap.",
    .tp_base = &object_type,
    .tp_flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_BASETYPE,
    .tp_as_sequence = &(PySequenceMethods){.sq_contains = map_contains},
    .tp_as_mapping =
        &(PyMappingMethods){.mp_subscript = map_subscript, .mp_ass_subscript = map_assign},
    .tp_iter = map_iterate,
    .tp_methods = map_methods,
};
