/* Object: a hold on something in the heap, and how Python tells what that something is.
 *
 * The heap knows only an object's size class, so the exact size goes in a trailer, in the last
 * bytes of the slot. The contents thus start at the reference, where C expects them. An object
 * with no trailer is plain bytes to the end of its slot: one that C made, or a buffer that fills
 * its class, as the powers of two do. A trailer is written before anyone else can see the object,
 * and never changes. */
#include "core.h"

#include <errno.h>
#include <string.h>
#include <structmember.h>

struct trailer {
    uint64_t size;
    uint64_t tag; /* trailer_tag(): says that this is a trailer, and of what content */
};

enum {
    /* Sizes are requested in multiples of this, so that any unused room in a slot fits a
     * trailer. */
    GRAIN = sizeof(struct trailer),
    LONG_COPY_BYTES = 1 << 18, /* about where a copy costs more than a thread switch */
};

/* The types that this file makes instances of. Their files call this one, so it is given them and
 * does not name them. They are fixed once the module is imported. */
static struct {
    PyTypeObject *buffer;
    PyTypeObject *message;
    PyTypeObject *queue;
} subtypes;

void object_set_subtypes(PyTypeObject *buffer, PyTypeObject *message, PyTypeObject *queue)
{
    subtypes.buffer = buffer;
    subtypes.message = message;
    subtypes.queue = queue;
}

/* The tag depends on the object's ref and on the heap, so that a trailer which was copied from
 * elsewhere as data is not mistaken for this object's own. */
static uint64_t trailer_tag(shm_heap *heap, shm_ref ref, enum content content)
{
    return (shm_heap_id(heap) ^ ref) + content;
}

static struct object *wrap(PyTypeObject *type, struct attachment *attachment, shm_ref ref,
                           bool held)
{
    struct object *self = (struct object *)type->tp_alloc(type, 0);
    if (!self) {
        if (held)
            shm_release(attachment->heap, ref);
        return NULL;
    }
    Py_INCREF(attachment);
    self->attachment = attachment;
    self->ref = ref;
    self->held = held;
    return self;
}

static struct object *wrap_content(struct attachment *attachment, shm_ref ref, enum content content,
                                   size_t start, size_t size)
{
    PyTypeObject *type = content == CONTENT_PICKLE ? subtypes.message : subtypes.buffer;
    struct object *self = wrap(type, attachment, ref, true);
    if (self) {
        self->data = shm_ptr(attachment->heap, ref + start);
        self->size = (Py_ssize_t)size;
        self->readonly = content == CONTENT_PICKLE;
    }
    return self;
}

static shm_ref allocate(struct attachment *attachment, size_t size, size_t nrefs)
{
    shm_ref ref;
    WITHOUT_GIL(attachment, ref = shm_new(attachment->heap, size, nrefs));
    if (ref || errno != ENOMEM)
        return ref;
    /* Python's garbage collector does not know that this heap is full, and unreachable cycles of
     * Python objects may still have holds. Run it, and try again if it freed anything. */
    if (PyGC_Collect() == 0) {
        errno = ENOMEM;
        return 0;
    }
    WITHOUT_GIL(attachment, ref = shm_new(attachment->heap, size, nrefs));
    return ref;
}

struct object *object_new(struct attachment *attachment, enum content content, Py_ssize_t size,
                          Py_ssize_t nrefs)
{
    shm_heap *heap = attachment->heap;
    size_t start = (size_t)nrefs * sizeof(shm_ref);
    size_t end = start + (size_t)size;
    size_t request = (end + GRAIN - 1) / GRAIN * GRAIN;
    if (content == CONTENT_PICKLE || request != end || end == 0)
        request += sizeof(struct trailer);

    shm_ref ref = allocate(attachment, request, (size_t)nrefs);
    if (!ref)
        return (struct object *)raise_last_error();
    size_t usable = shm_usable_size(heap, ref);
    struct trailer trailer = {.size = (uint64_t)size, .tag = trailer_tag(heap, ref, content)};
    if (usable >= end + sizeof trailer)
        memcpy(shm_ptr(heap, ref + usable - sizeof trailer), &trailer, sizeof trailer);
    return wrap_content(attachment, ref, content, start, (size_t)size);
}

void object_write(struct object *object, Py_ssize_t offset, const void *bytes, Py_ssize_t size)
{
    if (size >= LONG_COPY_BYTES)
        WITHOUT_GIL(object->attachment, memcpy(object->data + offset, bytes, (size_t)size));
    else if (size > 0)
        memcpy(object->data + offset, bytes, (size_t)size);
}

static struct object *wrap_slot(struct attachment *attachment, shm_ref ref, bool held)
{
    struct object *self = wrap(subtypes.buffer, attachment, ref, held);
    if (self) {
        self->data = shm_ptr(attachment->heap, ref);
        self->size = (Py_ssize_t)shm_usable_size(attachment->heap, ref);
        /* A plain write to a reference word would bypass the collector's barrier. */
        self->readonly = held && shm_nrefs(attachment->heap, ref) > 0;
    }
    return self;
}

static struct object *wrap_collected(struct attachment *attachment, shm_ref ref)
{
    shm_heap *heap = attachment->heap;
    size_t usable = shm_usable_size(heap, ref);
    size_t start = shm_nrefs(heap, ref) * sizeof(shm_ref);
    struct trailer trailer;
    if (usable < start + sizeof trailer)
        return wrap_slot(attachment, ref, true);
    memcpy(&trailer, shm_ptr(heap, ref + usable - sizeof trailer), sizeof trailer);
    if (trailer.size > usable - start - sizeof trailer)
        return wrap_slot(attachment, ref, true);
    if (trailer.tag == trailer_tag(heap, ref, CONTENT_PICKLE))
        return wrap_content(attachment, ref, CONTENT_PICKLE, start, trailer.size);
    if (trailer.tag == trailer_tag(heap, ref, CONTENT_BYTES))
        return wrap_content(attachment, ref, CONTENT_BYTES, start, trailer.size);
    return wrap_slot(attachment, ref, true);
}

PyObject *object_adopt(struct attachment *attachment, shm_ref ref)
{
    switch (shm_lifetime_of(attachment->heap, ref)) {
    case SHM_LIFETIME_COLLECTED:
        return (PyObject *)wrap_collected(attachment, ref);
    case SHM_LIFETIME_CHANNEL:
        return (PyObject *)wrap(subtypes.queue, attachment, ref, true);
    case SHM_LIFETIME_MANUAL:
    case SHM_LIFETIME_REGION:
        return (PyObject *)wrap_slot(attachment, ref, false);
    default:
        return PyErr_Format(PyExc_ReferenceError,
                            "the object at reference %llu was freed by the program that made it",
                            (unsigned long long)ref);
    }
}

PyObject *object_adopt_awaited(struct attachment *attachment, shm_ref ref)
{
    if (ref)
        return object_adopt(attachment, ref);
    if (errno == ETIMEDOUT || errno == ENOENT)
        Py_RETURN_NONE;
    return raise_last_error();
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
    if (self->weak_references)
        PyObject_ClearWeakRefs(object);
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
