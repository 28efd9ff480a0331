/* Object: a hold on something in the heap, and how Python tells what that something is.
 *
 * The heap knows only an object's size class, so the exact size goes in a trailer, in the last
 * bytes of the slot. The contents thus start at the reference, where C expects them. An object
 * with no trailer is plain bytes to the end of its slot: one that C made, or a buffer that fills
 * its class, as the powers of two do. A trailer is written before anyone else can see the object,
 * and never changes. */
#include "core.h"

#include <errno.h>
#include <shm/map.h>
#include <string.h>
#include <structmember.h>

struct trailer {
    uint64_t size;
    uint64_t tag; /* trailer_tag(): says that this is a trailer, and of what kind */
};

enum {
    /* Sizes are requested in multiples of this, so that any unused room in a slot fits a
     * trailer. */
    GRAIN = sizeof(struct trailer),
    LONG_COPY_BYTES = 1 << 18, /* about where a copy costs more than a thread switch */
};

/* The types that this file makes instances of. Their files call this one, so it is given them and
 * does not name them. They are fixed once the package is imported. */
static PyTypeObject *types[KINDS];

void object_set_type(enum kind kind, PyTypeObject *type)
{
    types[kind] = type;
}

/* The tag depends on the object's ref and on the heap, so that a trailer which was copied from
 * elsewhere as data is not mistaken for this object's own. */
static uint64_t trailer_tag(shm_heap *heap, shm_ref ref, enum kind kind)
{
    return (shm_heap_id(heap) ^ ref) + kind;
}

/* The bytes that Python sees begin at `start` in the object. */
static struct object *wrap(struct attachment *attachment, enum kind kind, shm_ref ref, size_t start,
                           size_t size)
{
    struct object *self = (struct object *)types[kind]->tp_alloc(types[kind], 0);
    if (!self)
        return NULL;
    self->attachment = (struct attachment *)new_reference(attachment);
    self->ref = ref;
    self->held = true;
    self->data = shm_ptr(attachment->heap, ref + start);
    self->size = (Py_ssize_t)size;
    self->readonly = kind != KIND_BUFFER;
    return self;
}

/* ---- Making ---- */

static shm_ref try_to_allocate(struct attachment *attachment, size_t size, size_t nrefs,
                               enum fill fill)
{
    shm_heap *heap = attachment->heap;
    shm_ref ref;
    WITHOUT_GIL(attachment, ref = fill == ZEROED || nrefs > 0 ? shm_new(heap, size, nrefs)
                                                              : shm_new_uninit(heap, size));
    return ref;
}

static shm_ref allocate(struct attachment *attachment, size_t size, size_t nrefs, enum fill fill)
{
    shm_ref ref = try_to_allocate(attachment, size, nrefs, fill);
    if (ref || errno != ENOMEM)
        return ref;
    /* Python's garbage collector does not know that this heap is full, and unreachable cycles of
     * Python objects may still have holds. Run it, and try again if it freed anything. */
    if (PyGC_Collect() == 0) {
        errno = ENOMEM;
        return 0;
    }
    return try_to_allocate(attachment, size, nrefs, fill);
}

static struct object *make(struct attachment *attachment, enum kind kind, size_t size, size_t nrefs,
                           enum fill fill)
{
    shm_heap *heap = attachment->heap;
    size_t start = nrefs * sizeof(shm_ref);
    size_t end = start + size;
    size_t request = (end + GRAIN - 1) / GRAIN * GRAIN;
    if (kind != KIND_BUFFER || request != end || end == 0)
        request += sizeof(struct trailer);

    shm_ref ref = allocate(attachment, request, nrefs, fill);
    if (!ref)
        return (struct object *)raise_allocation_error(heap);
    size_t usable = shm_usable_size(heap, ref);
    struct trailer trailer = {.size = size, .tag = trailer_tag(heap, ref, kind)};
    void *last = shm_ptr(heap, ref + usable - sizeof trailer);
    if (usable >= end + sizeof trailer)
        memcpy(last, &trailer, sizeof trailer);
    else if (fill == UNINITIALIZED)
        memset(last, 0, sizeof trailer); /* the slot's last object may have left one */
    struct object *self = wrap(attachment, kind, ref, start, size);
    if (!self)
        shm_release(heap, ref);
    return self;
}

struct object *object_new(struct attachment *attachment, enum kind kind, Py_ssize_t size,
                          enum fill fill)
{
    return make(attachment, kind, (size_t)size, 0, fill);
}

static int store_parts(struct object *self, PyObject *parts)
{
    for (Py_ssize_t index = 0; index < PyTuple_GET_SIZE(parts); index++) {
        shm_ref part = object_ref_in(self->attachment, PyTuple_GET_ITEM(parts, index));
        if (!part)
            return -1;
        if (shm_store(self->attachment->heap, self->ref, (size_t)index, part) != 0) {
            raise_last_error();
            return -1;
        }
    }
    return 0;
}

struct object *object_compose(struct attachment *attachment, enum kind kind, PyObject *contents,
                              PyObject *parts)
{
    Py_buffer source;
    if (PyObject_GetBuffer(contents, &source, PyBUF_SIMPLE) < 0)
        return NULL;
    size_t size = (size_t)source.len;
    size_t nrefs = parts ? (size_t)PyTuple_GET_SIZE(parts) : 0;
    struct object *self = make(attachment, kind, size, nrefs, UNINITIALIZED);
    if (self && size >= LONG_COPY_BYTES)
        WITHOUT_GIL(attachment, memcpy(self->data, source.buf, size));
    else if (self && size > 0)
        memcpy(self->data, source.buf, size);
    PyBuffer_Release(&source);
    if (self && parts && store_parts(self, parts) < 0)
        Py_CLEAR(self);
    return self;
}

/* ---- Recognising ---- */

static struct object *wrap_slot(struct attachment *attachment, shm_ref ref, bool held)
{
    struct object *self =
        wrap(attachment, KIND_BUFFER, ref, 0, shm_usable_size(attachment->heap, ref));
    if (self) {
        self->held = held;
        /* A plain write to a reference word would bypass the collector's barrier. */
        self->readonly = held && shm_nrefs(attachment->heap, ref) > 0;
    }
    return self;
}

static struct object *wrap_without_trailer(struct attachment *attachment, shm_ref ref)
{
    /* A lookup in anything but a map fails with EINVAL. */
    bool is_map = shm_map_fetch(attachment->heap, ref, "", 0, NULL, 0, NULL, SHM_MAP_PEEK) >= 0 ||
                  errno != EINVAL;
    return is_map ? wrap(attachment, KIND_MAP, ref, 0, 0) : wrap_slot(attachment, ref, true);
}

static struct object *wrap_collected(struct attachment *attachment, shm_ref ref)
{
    shm_heap *heap = attachment->heap;
    size_t usable = shm_usable_size(heap, ref);
    size_t start = shm_nrefs(heap, ref) * sizeof(shm_ref);
    struct trailer trailer;
    if (usable < start + sizeof trailer)
        return wrap_without_trailer(attachment, ref);
    memcpy(&trailer, shm_ptr(heap, ref + usable - sizeof trailer), sizeof trailer);
    uint64_t kind = trailer.tag - trailer_tag(heap, ref, KIND_BUFFER);
    if (kind > KIND_LOCK || trailer.size > usable - start - sizeof trailer)
        return wrap_without_trailer(attachment, ref);
    return wrap(attachment, (enum kind)kind, ref, start, trailer.size);
}

struct object *object_wrap(struct attachment *attachment, shm_ref ref)
{
    switch (shm_lifetime_of(attachment->heap, ref)) {
    case SHM_LIFETIME_COLLECTED:
        return wrap_collected(attachment, ref);
    case SHM_LIFETIME_CHANNEL:
        return wrap(attachment, KIND_QUEUE, ref, 0, 0);
    case SHM_LIFETIME_MANUAL:
    case SHM_LIFETIME_REGION:
        return wrap_slot(attachment, ref, false);
    default:
        return (struct object *)PyErr_Format(
            PyExc_ReferenceError,
            "the object at reference %llu was freed by the program that made it",
            (unsigned long long)ref);
    }
}

static bool is_collected(shm_heap *heap, shm_ref ref)
{
    enum shm_lifetime lifetime = shm_lifetime_of(heap, ref);
    return lifetime == SHM_LIFETIME_COLLECTED || lifetime == SHM_LIFETIME_CHANNEL;
}

PyObject *object_adopt(struct attachment *attachment, shm_ref ref)
{
    struct object *self = object_wrap(attachment, ref);
    if (!self && is_collected(attachment->heap, ref))
        shm_release(attachment->heap, ref);
    return (PyObject *)self;
}

/* The object is held and its words are fixed, so a part needs no section to stay valid. */
PyObject *object_part(const struct object *object, size_t index)
{
    shm_heap *heap = object->attachment->heap;
    shm_ref part = shm_load(heap, object->ref, index);
    if (is_collected(heap, part) && shm_hold(heap, part) != 0)
        return raise_last_error();
    return object_adopt(object->attachment, part);
}

/* ---- Using ---- */

int object_export(PyObject *object, Py_buffer *view, int flags)
{
    const struct object *self = (struct object *)object;
    return PyBuffer_FillInfo(view, object, self->data, self->size, self->readonly, flags);
}

shm_ref object_ref_in(const struct attachment *attachment, PyObject *candidate)
{
    if (PyObject_TypeCheck(candidate, &object_type)) {
        const struct object *object = (struct object *)candidate;
        if (shm_heap_id(object->attachment->heap) == shm_heap_id(attachment->heap))
            return object->ref;
    }
    PyErr_Format(PyExc_ValueError, "%R is not an object of this heap", candidate);
    return 0;
}

static void object_dealloc(PyObject *object)
{
    struct object *self = (struct object *)object;
    addresses_remove(self);
    if (self->weak_references)
        PyObject_ClearWeakRefs(object);
    if (self->sent.names)
        transit_end(self, addresses_find(self->data));
    if (self->held)
        shm_release(self->attachment->heap, self->ref);
    Py_DECREF(self->attachment);
    Py_TYPE(object)->tp_free(object);
}

static PyMemberDef object_members[] = {
    {"ref", T_ULONGLONG, offsetof(struct object, ref), READONLY,
     "The object's shm_ref, which is the same in every process."},
    {"_attachment", T_OBJECT_EX, offsetof(struct object, attachment), READONLY, NULL},
    {0},
};

PyTypeObject object_type = {
    .ob_base = {PyObject_HEAD_INIT(NULL) 0},
    .tp_name = "libshm._core.Object",
    .tp_doc = "Something in a heap, alive at least as long as this is.",
    .tp_basicsize = sizeof(struct object),
    .tp_flags = Py_TPFLAGS_DEFAULT,
    .tp_dealloc = object_dealloc,
    .tp_weaklistoffset = offsetof(struct object, weak_references),
    .tp_members = object_members,
};
