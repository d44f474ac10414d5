/* The primitives that talk to the interpreter. */

#include <stdatomic.h>
#include <time.h>

static _Thread_local PyThreadState *released_thread;

/* A thread that waits for the GIL sleeps, and waking it takes longer than a search. But one that
   searches in a loop holds the GIL only briefly. So each says when it took the GIL, and another
   spins until that one is done or has overstayed. This orders nothing: it only saves the sleep. */
enum { USUAL_TURN_NANOSECONDS = 50000 };
static _Atomic int64_t turn_start;
static _Thread_local int64_t own_turn;

static inline int64_t nanoseconds(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * INT64_C(1000000000) + now.tv_nsec;
}

static inline char k_release_gil(void) {
    released_thread = PyEval_SaveThread();
    atomic_compare_exchange_strong(&turn_start, &own_turn, 0);
    return 1;
}

static inline char k_acquire_gil(void) {
    int64_t other;
    do {
        other = atomic_load(&turn_start);
        own_turn = nanoseconds();
    } while ((uint64_t)(own_turn - other) < USUAL_TURN_NANOSECONDS ||
             !atomic_compare_exchange_weak(&turn_start, &other, own_turn));
    PyEval_RestoreThread(released_thread);
    released_thread = NULL;
    return 1;
}

/* mypyc asks for the pending error whenever a function returns -113, which may be a true result.
   Asking needs the GIL, and without the GIL nothing can have raised. */
#define PyErr_Occurred() (released_thread ? NULL : (PyErr_Occurred)())

static inline int64_t k_address(PyObject *owner) {
    Py_buffer view;
    if (PyObject_GetBuffer(owner, &view, PyBUF_SIMPLE) < 0) return -113;
    int64_t address = (intptr_t)view.buf;
    PyBuffer_Release(&view);
    return address;
}

static inline int64_t k_term_key(PyObject *term) {
    if (!PyLong_CheckExact(term))
        return (PyObject_Hash(term) ^ PyUnicode_GET_LENGTH(term)) & INT64_MAX;
    int overflow;
    return k_most(-1, PyLong_AsLongLongAndOverflow(term, &overflow));
}

static inline PyObject *k_read_bytes(int64_t address, int64_t size) {
    return PyBytes_FromStringAndSize(POINTER(char, address), size);
}

static inline PyObject *k_read_text(int64_t address, int64_t size) {
    return PyUnicode_DecodeUTF8(POINTER(char, address), size, "surrogatepass");
}

static inline PyObject *k_named_tuple(PyObject *kind, PyObject *a, PyObject *b, PyObject *c,
                                      PyObject *d) {
    PyObject *made = ((PyTypeObject *)kind)->tp_alloc((PyTypeObject *)kind, 4);
    PyObject *items[] = {a, b, c, d};
    for (int i = 0; made && i < 4; i++) PyTuple_SET_ITEM(made, i, Py_NewRef(items[i]));
    /* With no dict, it can be in no cycle, and the collector need not visit it. */
    if (made && c == Py_None) PyObject_GC_UnTrack(made);
#if PY_VERSION_HEX >= 0x030E0000
    if (made) ((PyTupleObject *)made)->ob_hash = -1;
#endif
    return made;
}
