/* The primitives that talk to the interpreter. */

static _Thread_local PyThreadState *released_thread;

static inline char k_release_gil(void) {
    released_thread = PyEval_SaveThread();
    return 1;
}

static inline char k_acquire_gil(void) {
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
    if (!PyLong_CheckExact(term)) return PyObject_Hash(term);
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
