/* Writes a batch of files without the GIL. A thread that took it back after each system call would
 * wait for the busy event loop four times a file. folder.py does the same in Python. */

#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <sys/uio.h>
#include <unistd.h>

#define MOST_BUFFERS 1024 /* IOV_MAX on Linux and macOS */
/* Linux sizes its page cache's folios by the write, and the largest are the slowest to come by. */
#define ONE_WRITE (128 * 1024)

typedef struct {
    const char *path, *final;
    Py_ssize_t end; /* of its buffers, among those of all files */
} File;

static int write_file(const File *file, struct iovec *next, struct iovec *end)
{
    int descriptor = open(file->path, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0666);
    if (descriptor < 0)
        return 0;
    while (next < end) {
        int count = 0;
        for (size_t size = 0; next + count < end && count < MOST_BUFFERS && size < ONE_WRITE; count++)
            size += next[count].iov_len;
        ssize_t written = writev(descriptor, next, count);
        if (written < 0 && errno != EINTR)
            break;
        for (; next < end && written >= (ssize_t)next->iov_len; next++)
            written -= next->iov_len;
        if (next < end && written > 0) {
            next->iov_base = (char *)next->iov_base + written;
            next->iov_len -= written;
        }
    }
    return !close(descriptor) && next == end && !rename(file->path, file->final);
}

/* store([(path, path to rename it to, list of buffers), ...]) returns how many of the files
 * were written before the first failure. The caller repeats that one to learn the cause. */
static PyObject *store(PyObject *module, PyObject *items)
{
    if (!PyList_Check(items))
        return PyErr_Format(PyExc_TypeError, "a list is needed");
    Py_ssize_t count = PyList_GET_SIZE(items), total = 0, held = 0, done = 0;
    PyObject *result = NULL, *parts;
    File *files = PyMem_Calloc(count + 1, sizeof *files);
    Py_buffer *views = NULL;
    struct iovec *vectors = NULL;
    if (!files)
        return PyErr_NoMemory();
    for (Py_ssize_t i = 0; i < count; i++) {
        if (!PyArg_ParseTuple(PyList_GET_ITEM(items, i), "yyO!", &files[i].path, &files[i].final,
                              &PyList_Type, &parts))
            goto end;
        files[i].end = total += PyList_GET_SIZE(parts);
    }
    views = PyMem_Malloc((total + 1) * sizeof *views);
    vectors = PyMem_Malloc((total + 1) * sizeof *vectors);
    if (!views || !vectors) {
        PyErr_NoMemory();
        goto end;
    }
    for (Py_ssize_t i = 0; i < count; i++) {
        parts = PyTuple_GET_ITEM(PyList_GET_ITEM(items, i), 2);
        for (Py_ssize_t at = 0; held < files[i].end; held++, at++) {
            PyObject *part = PyList_GetItem(parts, at);
            if (!part || PyObject_GetBuffer(part, &views[held], PyBUF_SIMPLE) < 0)
                goto end;
            vectors[held] = (struct iovec){views[held].buf, (size_t)views[held].len};
        }
    }
    Py_BEGIN_ALLOW_THREADS
    while (done < count
           && write_file(&files[done], vectors + (done ? files[done - 1].end : 0),
                         vectors + files[done].end))
        done++;
    Py_END_ALLOW_THREADS
    result = PyLong_FromSsize_t(done);
end:
    while (held)
        PyBuffer_Release(&views[--held]);
    PyMem_Free(vectors);
    PyMem_Free(views);
    PyMem_Free(files);
    return result;
}

static PyMethodDef functions[] = {{"store", store, METH_O, NULL}, {NULL}};
static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_store", NULL, -1, functions};

PyMODINIT_FUNC PyInit__store(void)
{
    return PyModule_Create(&definition);
}
