/* libshm._core: the part of the Python package that touches the heap.
 *
 * These types have no close method. An object owns its hold and a reference to its attachment, and
 * gives them up only when Python frees it. So no address outlives its memory, even in
 * numpy.ndarray, which releases the buffer that it was given but goes on using the address while it
 * keeps a reference to the object.
 *
 * The GIL guards everything here. A call that may wait releases it. */
#ifndef SHM_PYTHON_CORE_H
#define SHM_PYTHON_CORE_H

#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include <stdbool.h>

#include <shm/shm.h>

struct attachment {
    PyObject_HEAD
    shm_heap *heap;
    uint64_t root_cursor; /* where the last look for a few roots stopped */
    PyObject *weak_references;
};

/* The roots that this process keeps for an object's pickles: see transit.c. */
struct sent {
    PyObject *names; /* a list of bytes, or NULL */
    Py_ssize_t prune_at;
    unsigned forks; /* transit.c's count when the list was made */
};

/* The instance of object_type and of its subtypes. Only `sent` changes once it is made. */
struct object {
    PyObject_HEAD
    struct attachment *attachment;
    shm_ref ref;
    char *data; /* what follows its reference words */
    Py_ssize_t size;
    bool held; /* false for the manual and region objects of other languages */
    bool readonly;
    bool indexed; /* by addresses.c */
    struct sent sent;
    PyObject *weak_references;
};

extern PyTypeObject attachment_type;
extern PyTypeObject object_type;
extern PyTypeObject buffer_type;
extern PyTypeObject message_type;
extern PyTypeObject queue_type;
extern PyTypeObject delivery_type;
extern PyTypeObject items_type;
extern PyTypeObject lock_type;
extern PyTypeObject map_type;
extern PyTypeObject key_iterator_type;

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

/* For a method table's entry whose function has more than two parameters. */
#define METHOD(function) ((PyCFunction)(void (*)(void))(function))

static inline PyObject *new_reference(void *object)
{
    Py_INCREF((PyObject *)object);
    return object;
}

/* ---- errors.c ---- */

/* Raises the library's latest failure as the matching exception, and returns NULL. */
PyObject *raise_last_error(void);

/* The same after a call that allocates. A MemoryError then says what is in transit. */
PyObject *raise_allocation_error(shm_heap *heap);

/* None if a call's `status` is 0, else its exception. */
PyObject *none_or_error(int status);

/* True if `status` is 0, False if errno is `refusal`, else the call's exception. */
PyObject *bool_or_error(int status, int refusal);

/* ---- wait.c ---- */

struct wait {
    double seconds;
    double deadline; /* 0 until the first slice */
};

/* `timeout` is a number of seconds, or None for ever. -1 with an exception if it is neither. */
int wait_begin(struct wait *wait, PyObject *timeout);

/* Runs the handlers of pending signals, and gives the milliseconds for which to wait next: 0 once
 * the time is up, or -1 if a handler raised an exception. */
int wait_next_slice(struct wait *wait);

/* ---- addresses.c ---- */

/* Lets a buffer be found by address until it is removed. -1 with an exception on failure. */
int addresses_add(struct object *buffer);
void addresses_remove(struct object *buffer);

/* A buffer whose bytes include `address`, borrowed; or NULL. */
struct object *addresses_find(const char *address);

/* ---- transit.c ---- */

#define RESERVED_PREFIX ".libshm-"
#define TICKET_PREFIX RESERVED_PREFIX "transit/"
#define HELD_PREFIX RESERVED_PREFIX "held/"

struct transit {
    uint64_t references, bytes;
};

/* Must be called before any object is pickled. Returns an errno value, or 0. */
int transit_init(void);

/* Counts the heap's tickets, and the usable bytes of their objects. It raises nothing. */
struct transit transit_measure(shm_heap *heap);

/* Records a root that is to be removed when `object` is freed. -1 with an exception on failure. */
int transit_note(struct object *object, PyObject *name);

/* Removes those roots, unless `heir` stands for the same object and can take them over. */
void transit_end(struct object *object, struct object *heir);

/* ---- keys.c ---- */

enum { SMALL_KEY_BYTES = 256 };

struct key {
    const char *bytes;
    size_t size;
    char *allocated; /* or NULL, while `small` is enough */
    char small[SMALL_KEY_BYTES];
};

/* -1 with an exception if `source` cannot be a key. Otherwise call key_free afterwards. */
int key_encode(struct key *key, PyObject *source);
void key_free(struct key *key);

/* The inverse. A key from C that is not text is given as bytes. */
PyObject *key_decode(const char *bytes, size_t size);

/* ---- object.c ---- */

/* What an object is to Python. The first four are written in trailers, so they never change. */
enum kind { KIND_BUFFER, KIND_MESSAGE, KIND_LIST, KIND_LOCK, KIND_QUEUE, KIND_MAP, KINDS };

enum fill { ZEROED, UNINITIALIZED };

/* Says which type stands for a kind. It must be called before such an object is made or wrapped. */
void object_set_type(enum kind kind, PyTypeObject *type);

/* Wraps a live object. If it is collected, this takes over one hold, but only on success. */
struct object *object_wrap(struct attachment *attachment, shm_ref ref);

/* The same, but it releases the hold on failure. */
PyObject *object_adopt(struct attachment *attachment, shm_ref ref);

/* The reference of `candidate`, or 0 with an exception unless it is an object of this heap. */
shm_ref object_ref_in(const struct attachment *attachment, PyObject *candidate);

/* Makes an object of `size` bytes with no reference words. */
struct object *object_new(struct attachment *attachment, enum kind kind, Py_ssize_t size,
                          enum fill fill);

/* Makes an object whose reference words are the objects in the tuple `parts`, or none for NULL, and
 * whose bytes are a copy of `contents`. */
struct object *object_compose(struct attachment *attachment, enum kind kind, PyObject *contents,
                              PyObject *parts);

/* The object in a reference word of one that object_compose made. */
PyObject *object_part(const struct object *object, size_t index);

/* The buffer protocol of Buffer and Message. */
int object_export(PyObject *object, Py_buffer *view, int flags);

/* ---- values.c ---- */

int values_init(void);

/* A value's pickle, as bytes, if it refers to nothing in the heap. Otherwise an object. */
PyObject *value_pack(struct attachment *attachment, PyObject *value);

/* The object that stands for a value in a root or a channel, and the value that one stands for. */
struct object *value_encode(struct attachment *attachment, PyObject *value);
PyObject *value_decode(struct object *item);

/* Loads a pickle that value_pack gave. */
PyObject *value_unpickle(PyObject *pickle);

/* Called with the exception set that value_decode raised for a channel's message. True if the
 * message is to be dropped. An exception is set afterwards too. */
bool value_is_hopeless(struct object *queue, struct object *item);

/* ---- Functions of the module and methods of Attachment, each in the file of its subject ---- */

PyObject *attachment_open(PyObject *module, PyObject *arguments, PyObject *keywords);
PyObject *buffer_at(PyObject *module, PyObject *address);
PyObject *values_configure(PyObject *module, PyObject *arguments);
int queue_init(PyObject *module);

PyObject *buffer_new(PyObject *attachment, PyObject *size);
PyObject *buffer_new_uninitialized(PyObject *attachment, PyObject *size);
PyObject *message_new(PyObject *attachment, PyObject *arguments);
PyObject *queue_new(PyObject *attachment, PyObject *capacity);
PyObject *items_new(PyObject *attachment, PyObject *arguments);
PyObject *map_new(PyObject *attachment, PyObject *max_bytes);
PyObject *lock_new(PyObject *attachment, PyObject *none);

PyObject *root_set(PyObject *attachment, PyObject *arguments);
PyObject *root_set_owned(PyObject *attachment, PyObject *arguments);
PyObject *root_set_while_held(PyObject *attachment, PyObject *arguments);
PyObject *root_cas(PyObject *attachment, PyObject *arguments);
PyObject *root_hold(PyObject *attachment, PyObject *arguments);
PyObject *root_exists(PyObject *attachment, PyObject *arguments);
PyObject *root_remove(PyObject *attachment, PyObject *arguments);
PyObject *root_names(PyObject *attachment, PyObject *none);
PyObject *root_count(PyObject *attachment, PyObject *none);
PyObject *root_sample(PyObject *attachment, PyObject *most);
PyObject *root_names_under(PyObject *attachment, PyObject *prefix);

#endif
