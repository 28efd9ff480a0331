/* Queue: a channel of values, which libshm.Channel wraps.
 *
 * A message must not be lost to an exception. Python may run a signal handler just after any call
 * returns, and then drops the call's result. So recv returns a Delivery, which puts the message
 * back if it is freed before its `value` has been read. No handler runs between reading an
 * attribute and returning it. */
#include "core.h"

#include <errno.h>
#include <unistd.h>

struct queue {
    struct object object;
    PyObject *kept; /* messages that the channel had no room to take back, or NULL */
    pid_t keeper;   /* whose they are: a fork child must not deliver them too */
};

struct delivery {
    PyObject_HEAD
    PyObject *value;
    struct queue *queue;
    struct object *item; /* NULL once the value has been read, and if there is no message */
};

/* The values of a delivery that has no message. */
static PyObject *empty, *closed;

int queue_init(PyObject *module)
{
    empty = PyObject_CallNoArgs((PyObject *)&PyBaseObject_Type);
    closed = empty ? PyObject_CallNoArgs((PyObject *)&PyBaseObject_Type) : NULL;
    if (!closed || PyObject_SetAttrString(module, "EMPTY", empty) < 0)
        return -1;
    return PyObject_SetAttrString(module, "CLOSED", closed);
}

PyObject *queue_new(PyObject *attachment, PyObject *capacity)
{
    struct attachment *owner = (struct attachment *)attachment;
    Py_ssize_t slots = PyNumber_AsSsize_t(capacity, NULL);
    if (slots == -1 && PyErr_Occurred())
        return NULL;
    if (slots < 1 || (size_t)slots > SHM_CHAN_MAX_CAPACITY)
        return PyErr_Format(PyExc_ValueError, "a channel's capacity must be from 1 to %zu, not %R",
                            SHM_CHAN_MAX_CAPACITY, capacity);
    shm_ref ref;
    WITHOUT_GIL(owner, ref = shm_chan_new(owner->heap, (size_t)slots));
    return ref ? object_adopt(owner, ref) : raise_allocation_error(owner->heap);
}

static PyObject *send_item(const struct object *self, shm_ref ref, struct wait *wait)
{
    struct attachment *owner = self->attachment;
    shm_ref chan = self->ref;
    int status = shm_chan_send(owner->heap, chan, ref, 0);
    while (status != 0 && errno == ETIMEDOUT) {
        int slice = wait_next_slice(wait);
        if (slice <= 0)
            return slice == 0 ? new_reference(Py_False) : NULL;
        WITHOUT_GIL(owner, status = shm_chan_send(owner->heap, chan, ref, slice));
    }
    return bool_or_error(status, ETIMEDOUT);
}

static PyObject *queue_send(PyObject *object, PyObject *const *arguments, Py_ssize_t count)
{
    const struct object *self = (struct object *)object;
    struct wait wait;
    if (count != 2)
        return PyErr_Format(PyExc_TypeError, "send takes a value and a timeout");
    if (wait_begin(&wait, arguments[1]) < 0)
        return NULL;
    struct object *item = value_encode(self->attachment, arguments[0]);
    if (!item)
        return NULL;
    PyObject *sent = send_item(self, item->ref, &wait);
    Py_DECREF(item);
    return sent;
}

/* ---- Receiving ---- */

static Py_ssize_t count_kept(const struct queue *self)
{
    return self->kept && self->keeper == getpid() ? PyList_GET_SIZE(self->kept) : 0;
}

static bool return_to_channel(const struct queue *self, shm_ref ref)
{
    shm_heap *heap = self->object.attachment->heap;
    return shm_chan_put_back(heap, self->object.ref, ref) == 0 ||
           shm_chan_send(heap, self->object.ref, ref, 0) == 0;
}

/* It leaves the current exception alone. */
static void put_back(struct queue *self, struct object *item)
{
    if (return_to_channel(self, item->ref))
        return;
    PyObject *type, *error, *traceback;
    PyErr_Fetch(&type, &error, &traceback);
    if (count_kept(self) == 0)
        Py_XSETREF(self->kept, PyList_New(0));
    self->keeper = getpid();
    if (!self->kept || PyList_Append(self->kept, (PyObject *)item) < 0)
        PyErr_WriteUnraisable(NULL);
    PyErr_Restore(type, error, traceback);
}

/* The next message's object, `empty` or `closed`. */
static PyObject *take(struct queue *self, struct wait *wait)
{
    if (count_kept(self) > 0)
        return PyObject_CallMethod(self->kept, "pop", "i", 0);
    struct attachment *owner = self->object.attachment;
    shm_ref chan = self->object.ref;
    shm_ref ref;
    while (!(ref = shm_chan_recv(owner->heap, chan, 0))) {
        if (errno != ETIMEDOUT)
            return errno == EPIPE ? new_reference(closed) : raise_allocation_error(owner->heap);
        int slice = wait_next_slice(wait);
        if (slice <= 0)
            return slice == 0 ? new_reference(empty) : NULL;
        /* It only waits without the GIL. A daemon thread may never get that back, and a message
         * that it had taken would be lost. */
        WITHOUT_GIL(owner, shm_chan_wait(owner->heap, chan, SHM_CHAN_MESSAGE, slice));
        if (PyErr_CheckSignals() < 0)
            return NULL;
    }
    struct object *item = object_wrap(owner, ref);
    if (!item && PyErr_ExceptionMatches(PyExc_MemoryError)) {
        return_to_channel(self, ref);
        shm_release(owner->heap, ref);
    }
    return (PyObject *)item;
}

static PyObject *queue_recv(PyObject *object, PyObject *timeout)
{
    struct wait wait;
    if (wait_begin(&wait, timeout) < 0)
        return NULL;
    struct delivery *delivery = (struct delivery *)PyType_GenericAlloc(&delivery_type, 0);
    if (!delivery)
        return NULL;
    delivery->queue = (struct queue *)new_reference(object);
    PyObject *taken = take(delivery->queue, &wait);
    if (!taken || taken == empty || taken == closed) {
        delivery->value = taken;
    } else {
        delivery->item = (struct object *)taken;
        delivery->value = value_decode(delivery->item);
        if (!delivery->value && value_is_hopeless((struct object *)object, delivery->item))
            Py_CLEAR(delivery->item);
    }
    if (!delivery->value || PyErr_CheckSignals() < 0)
        Py_CLEAR(delivery);
    return (PyObject *)delivery;
}

static PyObject *delivery_value(PyObject *object, void *Py_UNUSED(closure))
{
    struct delivery *self = (struct delivery *)object;
    Py_CLEAR(self->item);
    return new_reference(self->value);
}

static void delivery_dealloc(PyObject *object)
{
    struct delivery *self = (struct delivery *)object;
    if (self->item)
        put_back(self->queue, self->item);
    Py_XDECREF(self->item);
    Py_XDECREF(self->value);
    Py_DECREF(self->queue);
    Py_TYPE(object)->tp_free(object);
}

PyTypeObject delivery_type = {
    .ob_base = {PyObject_HEAD_INIT(NULL) 0},
    .tp_name = "libshm._core.Delivery",
    .tp_doc = "A message that goes back to its channel unless its value is read.",
    .tp_basicsize = sizeof(struct delivery),
    .tp_flags = Py_TPFLAGS_DEFAULT,
    .tp_dealloc = delivery_dealloc,
    .tp_getset = (PyGetSetDef[]){{"value", delivery_value, NULL, NULL, NULL}, {0}},
};

/* ---- The rest ---- */

static PyObject *queue_wait(PyObject *object, PyObject *arguments)
{
    const struct object *self = (struct object *)object;
    int for_room, milliseconds;
    if (!PyArg_ParseTuple(arguments, "pi", &for_room, &milliseconds))
        return NULL;
    struct attachment *owner = self->attachment;
    shm_ref chan = self->ref;
    enum shm_chan_event event = for_room ? SHM_CHAN_ROOM : SHM_CHAN_MESSAGE;
    int status;
    WITHOUT_GIL(owner, status = shm_chan_wait(owner->heap, chan, event, milliseconds));
    return bool_or_error(status, ETIMEDOUT);
}

static PyObject *queue_length(PyObject *object, PyObject *Py_UNUSED(none))
{
    const struct queue *self = (struct queue *)object;
    int64_t length = shm_chan_length(self->object.attachment->heap, self->object.ref);
    return length < 0 ? raise_last_error() : PyLong_FromLongLong(length + count_kept(self));
}

static PyObject *queue_close(PyObject *object, PyObject *Py_UNUSED(none))
{
    const struct object *self = (struct object *)object;
    return none_or_error(shm_chan_close(self->attachment->heap, self->ref));
}

static void queue_dealloc(PyObject *object)
{
    struct queue *self = (struct queue *)object;
    for (Py_ssize_t index = 0; index < count_kept(self); index++)
        return_to_channel(self, ((struct object *)PyList_GET_ITEM(self->kept, index))->ref);
    Py_XDECREF(self->kept);
    object_type.tp_dealloc(object);
}

static PyMethodDef queue_methods[] = {
    {"send", METHOD(queue_send), METH_FASTCALL, "Send a value; False if the time ran out."},
    {"recv", queue_recv, METH_O, "Receive a Delivery of a value, EMPTY or CLOSED."},
    {"wait", queue_wait, METH_VARARGS, "Wait for room or a message; False if the time ran out."},
    {"length", queue_length, METH_NOARGS, "How many messages are waiting."},
    {"close", queue_close, METH_NOARGS, "Close the channel for every process."},
    {0},
};

PyTypeObject queue_type = {
    .ob_base = {PyObject_HEAD_INIT(NULL) 0},
    .tp_name = "libshm._core.Queue",
    .tp_doc = "A channel of values.",
    .tp_base = &object_type,
    .tp_basicsize = sizeof(struct queue),
    .tp_flags = Py_TPFLAGS_DEFAULT,
    .tp_dealloc = queue_dealloc,
    .tp_methods = queue_methods,
};
