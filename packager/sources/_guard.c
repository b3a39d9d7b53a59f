/* Touching a mapped page that its file no longer has raises SIGBUS. Python cannot handle that: its
 * handlers return, and the same instruction faults again. */

#include <Python.h>
#include <signal.h>
#include <unistd.h>

static PyObject *last_words;

static void leave(int number)
{
    while (write(STDERR_FILENO, PyBytes_AS_STRING(last_words), PyBytes_GET_SIZE(last_words)) < 0
           && errno == EINTR)
        continue;
    _exit(1);
}

/* exit_on_fault(message) has SIGBUS print the bytes, and end the process with status 1. */
static PyObject *exit_on_fault(PyObject *module, PyObject *message)
{
    if (!PyBytes_Check(message))
        return PyErr_Format(PyExc_TypeError, "bytes are needed");
    Py_XSETREF(last_words, Py_NewRef(message));
    PyOS_setsig(SIGBUS, leave);
    Py_RETURN_NONE;
}

static PyMethodDef functions[] = {{"exit_on_fault", exit_on_fault, METH_O, NULL}, {NULL}};
static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_guard", NULL, -1, functions};

PyMODINIT_FUNC PyInit__guard(void)
{
    return PyModule_Create(&definition);
}
