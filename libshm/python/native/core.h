/* libshm._core: the part of the Python package that touches the heap.
 *
 * These types have no close method. An object owns its hold and a reference to its attachment, and
 * gives them up only when Python frees it. So no address outlives its memory, even in
 * numpy.ndarray, which releases the buffer that it was given but goes on using the address while it
 * keeps a reference to the object. */
#ifndef SHM_PYTHON_CORE_H
#define SHM_PYTHON_CORE_H

#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include <stdbool.h>

#include <shm/shm.h>

struct attachment {
    PyObject_HEAD
    shm_heap *heap;
    PyObject *weak_references;
};

/* The instance of object_type and of its subtypes. Every field is fixed once it is made. */
struct object {
    PyObject_HEAD
    struct attachment *attachment;
    shm_ref ref;
    char *data; /* a buffer's bytes, or a message's pickle */
    Py_ssize_t size;
    bool held; /* false for the manual and region objects of other languages */
    bool readonly;
    PyObject *weak_references;
};

extern PyTypeObject attachment_type;
extern PyTypeObject object_type;
extern PyTypeObject buffer_type;
extern PyTypeObject message_type;
extern PyTypeObject queue_type;

/* Runs a statement without the GIL; errno survives. The extra reference keeps the heap mapped
 * under a daemon thread whose frames are dropped at interpreter shutdown. */
#define WITHOUT_GIL(attachment, statement)                                                         \
    do {                                                                                           \
        Py_INCREF(attachment);                                                                     \
        PyThreadState *thread_state = PyEval_SaveThread();                                         \
        statement;                                                                                 \
        PyEval_RestoreThread(thread_state);                                                        \
        Py_DECREF(attachment);                                                                     \
    } while (0)

/* Raises the library's latest failure as the matching exception, and returns NULL. */
PyObject *raise_last_error(void);

/* None if a call's `status` is 0, else its exception. */
PyObject *none_or_error(int status);

/* True if `status` is 0, False if errno is `refusal`, else the call's exception. */
PyObject *bool_or_error(int status, int refusal);

/* Must be called before any object is made or wrapped. */
void object_set_subtypes(PyTypeObject *buffer, PyTypeObject *message, PyTypeObject *queue);

/* Wraps a live object as a Buffer, a Message or a Queue. If it is collected, this takes over one
 * hold, also on failure. */
PyObject *object_adopt(struct attachment *attachment, shm_ref ref);

/* Wraps the result of a wait; None if it timed out. */
PyObject *object_adopt_awaited(struct attachment *attachment, shm_ref ref);

/* The reference of `candidate`, or 0 with an exception unless it is an object of this heap. */
shm_ref object_ref_in(const struct attachment *attachment, PyObject *candidate);

enum content { CONTENT_BYTES, CONTENT_PICKLE };

/* Makes a zeroed Buffer or Message of `size` bytes, which follow `nrefs` reference words. */
struct object *object_new(struct attachment *attachment, enum content content, Py_ssize_t size,
                          Py_ssize_t nrefs);

/* Fills a new object, letting other threads run if that takes long. */
void object_write(struct object *object, Py_ssize_t offset, const void *bytes, Py_ssize_t size);

/* The buffer protocol of Buffer and Message. */
int object_export(PyObject *object, Py_buffer *view, int flags);

/* The module's attach function and the methods of Attachment that make objects. Each is defined in
 * the file of the type that it makes. */
PyObject *attachment_open(PyObject *module, PyObject *arguments, PyObject *keywords);
PyObject *buffer_new(PyObject *attachment, PyObject *size);
PyObject *message_new(PyObject *attachment, PyObject *arguments);
PyObject *queue_new(PyObject *attachment, PyObject *capacity);

#endif
