/* The start code scanner, the bit reader, strided copies and the packet loop of MPEG-TS.
   portable.py documents their twins. */

#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <stdint.h>
#include <string.h>

#if defined(__GNUC__) && defined(__x86_64__)
#define HAVE_X86 1
#include <immintrin.h>
#elif defined(__GNUC__) && defined(__aarch64__) && !defined(__AARCH64EB__)
#define HAVE_NEON 1
#include <arm_neon.h>
#endif

/* Each finder returns the index of the first 00 00 01 at or after `at`, or `size`. */
typedef size_t (*finder)(const uint8_t *data, size_t at, size_t size);

static size_t find_scalar(const uint8_t *data, size_t at, size_t size)
{
    while (at + 3 <= size) {
        if (data[at + 2] == 1 && !data[at + 1] && !data[at])
            return at;
        at += data[at + 2] ? 3 : 1;
    }
    return size;
}

#ifdef HAVE_X86
static size_t find_sse2(const uint8_t *data, size_t at, size_t size)
{
    const __m128i zero = _mm_setzero_si128(), one = _mm_set1_epi8(1);
    for (; at + 18 <= size; at += 16) {
        __m128i a = _mm_loadu_si128((const __m128i *)(data + at));
        __m128i b = _mm_loadu_si128((const __m128i *)(data + at + 1));
        __m128i c = _mm_loadu_si128((const __m128i *)(data + at + 2));
        __m128i miss = _mm_or_si128(_mm_or_si128(a, b), _mm_xor_si128(c, one));
        unsigned hits = (unsigned)_mm_movemask_epi8(_mm_cmpeq_epi8(miss, zero));
        if (hits)
            return at + (size_t)__builtin_ctz(hits);
    }
    return find_scalar(data, at, size);
}

__attribute__((target("avx2")))
static size_t find_avx2(const uint8_t *data, size_t at, size_t size)
{
    const __m256i zero = _mm256_setzero_si256(), one = _mm256_set1_epi8(1);
    for (; at + 34 <= size; at += 32) {
        __m256i a = _mm256_loadu_si256((const __m256i *)(data + at));
        __m256i b = _mm256_loadu_si256((const __m256i *)(data + at + 1));
        __m256i c = _mm256_loadu_si256((const __m256i *)(data + at + 2));
        __m256i miss = _mm256_or_si256(_mm256_or_si256(a, b), _mm256_xor_si256(c, one));
        unsigned hits = (unsigned)_mm256_movemask_epi8(_mm256_cmpeq_epi8(miss, zero));
        if (hits)
            return at + (size_t)__builtin_ctz(hits);
    }
    return find_scalar(data, at, size);
}
#endif

#ifdef HAVE_NEON
static size_t find_neon(const uint8_t *data, size_t at, size_t size)
{
    const uint8x16_t one = vdupq_n_u8(1);
    for (; at + 18 <= size; at += 16) {
        uint8x16_t miss = vorrq_u8(vorrq_u8(vld1q_u8(data + at), vld1q_u8(data + at + 1)),
                                   veorq_u8(vld1q_u8(data + at + 2), one));
        /* Narrowing leaves four bits for each byte. */
        uint8x8_t nibbles = vshrn_n_u16(vreinterpretq_u16_u8(vceqzq_u8(miss)), 4);
        uint64_t hits = vget_lane_u64(vreinterpret_u64_u8(nibbles), 0);
        if (hits)
            return at + (size_t)__builtin_ctzll(hits) / 4;
    }
    return find_scalar(data, at, size);
}
#endif

/* The kernels that this processor can run, best first. */
static struct { const char *name; finder find; } kernels[3];
static int kernel_count;
static PyObject *bitstream_error;

static void add_kernel(const char *name, finder find)
{
    kernels[kernel_count].name = name;
    kernels[kernel_count++].find = find;
}

static PyObject *scan_with(finder find, PyObject *source)
{
    Py_buffer view;
    if (PyObject_GetBuffer(source, &view, PyBUF_SIMPLE) < 0)
        return NULL;
    const uint8_t *data = view.buf;
    size_t size = (size_t)view.len, floor = 0, count = 0, room = 0, *found = NULL;
    int failed = 0;

    /* Letting go of the GIL here is what lets the reading and writing threads keep up. */
    PyThreadState *state = size >= 65536 ? PyEval_SaveThread() : NULL;
    for (size_t at; (at = find(data, floor, size)) < size; floor = at + 3) {
        if (count == room) {
            size_t *grown = PyMem_RawRealloc(found, (room = 2 * room + 256) * sizeof *found);
            if ((failed = !grown))
                break;
            found = grown;
        }
        size_t zeros = at;
        while (zeros > floor && !data[zeros - 1])
            zeros--;
        found[count++] = zeros;
        found[count++] = at + 3;
    }
    if (state)
        PyEval_RestoreThread(state);

    PyObject *marks = failed ? PyErr_NoMemory() : PyList_New((Py_ssize_t)(count / 2));
    for (size_t i = 0; marks && i < count; i += 2) {
        PyObject *mark = Py_BuildValue("nn", (Py_ssize_t)found[i], (Py_ssize_t)found[i + 1]);
        if (mark)
            PyList_SET_ITEM(marks, (Py_ssize_t)(i / 2), mark);
        else
            Py_CLEAR(marks);
    }
    PyMem_RawFree(found);
    PyBuffer_Release(&view);
    return marks;
}

static PyObject *scan(PyObject *module, PyObject *source)
{
    return scan_with(kernels[0].find, source);
}

/* For tests: the result of every kernel, by name. */
static PyObject *scan_each(PyObject *module, PyObject *source)
{
    PyObject *results = PyDict_New();
    for (int i = 0; results && i < kernel_count; i++) {
        PyObject *marks = scan_with(kernels[i].find, source);
        if (!marks || PyDict_SetItemString(results, kernels[i].name, marks) < 0)
            Py_CLEAR(results);
        Py_XDECREF(marks);
    }
    return results;
}

#define BLOCK 16

/* Return the bytes in the whole blocks among the first `run` of every `stride`, or -1. */
static Py_ssize_t pattern_size(Py_ssize_t size, Py_ssize_t run, Py_ssize_t stride)
{
    if (run <= 0 || run > stride || run % BLOCK || stride % BLOCK) {
        PyErr_SetString(PyExc_ValueError, "the pattern is not of whole blocks");
        return -1;
    }
    return size / stride * run + Py_MIN(size % stride / BLOCK * BLOCK, run);
}

/* Copy `size` bytes in runs, which start `to_step` and `from_step` apart. */
static void copy_runs(char *to, size_t to_step, const char *from, size_t from_step, size_t run,
                      size_t size)
{
    for (size_t i = 0, done = 0; done < size; i++)
        for (size_t at = 0; at < run && done < size; at += BLOCK, done += BLOCK)
            memcpy(to + i * to_step + at, from + i * from_step + at, BLOCK);
}

static PyObject *gather(PyObject *module, PyObject *args)
{
    Py_buffer data;
    Py_ssize_t run, stride;
    if (!PyArg_ParseTuple(args, "y*nn", &data, &run, &stride))
        return NULL;
    Py_ssize_t size = pattern_size(data.len, run, stride);
    PyObject *blocks = size < 0 ? NULL : PyBytes_FromStringAndSize(NULL, size);
    if (blocks)
        copy_runs(PyBytes_AS_STRING(blocks), run, data.buf, stride, run, size);
    PyBuffer_Release(&data);
    return blocks;
}

static PyObject *scatter(PyObject *module, PyObject *args)
{
    Py_buffer data, blocks;
    Py_ssize_t run, stride;
    if (!PyArg_ParseTuple(args, "y*y*nn", &data, &blocks, &run, &stride))
        return NULL;
    PyObject *copy = NULL;
    Py_ssize_t size = pattern_size(data.len, run, stride);
    if (size == blocks.len)
        copy = PyBytes_FromStringAndSize(data.buf, data.len);
    else if (size >= 0)
        PyErr_SetString(PyExc_ValueError, "the blocks do not fit the pattern");
    if (copy)
        copy_runs(PyBytes_AS_STRING(copy), stride, blocks.buf, run, run, size);
    PyBuffer_Release(&data);
    PyBuffer_Release(&blocks);
    return copy;
}

typedef struct {
    PyObject_HEAD
    Py_buffer view;
    Py_ssize_t next, position;
    int escaped, zeros, cached;
    unsigned byte;
} BitReader;

static int take(BitReader *self, long bits, PyObject *name, uint64_t *result)
{
    const uint8_t *data = self->view.buf;
    uint64_t value = 0;
    self->position += bits;
    while (bits) {
        if (!self->cached) {
            if (self->escaped && self->zeros >= 2 && self->next < self->view.len
                && data[self->next] == 3) {
                self->next++;
                self->zeros = 0;
            }
            if (self->next >= self->view.len) {
                PyErr_Format(bitstream_error, "the data ends inside %S", name);
                return -1;
            }
            self->byte = data[self->next++];
            self->zeros = self->byte ? 0 : self->zeros ? 2 : 1;
            self->cached = 8;
        }
        int step = bits < self->cached ? (int)bits : self->cached;
        self->cached -= step;
        value = value << step | (self->byte >> self->cached & ((1u << step) - 1));
        bits -= step;
    }
    *result = value;
    return 0;
}

static int take_golomb(BitReader *self, PyObject *name, uint64_t *result)
{
    uint64_t bit = 0;
    long zeros = -1;
    while (!bit) {
        if (++zeros > 31) {
            PyErr_Format(bitstream_error, "%S is not a valid Exp-Golomb code", name);
            return -1;
        }
        if (take(self, 1, name, &bit) < 0)
            return -1;
    }
    if (take(self, zeros, name, result) < 0)
        return -1;
    *result += ((uint64_t)1 << zeros) - 1;
    return 0;
}

static int wrong_count(Py_ssize_t count, Py_ssize_t least, Py_ssize_t most)
{
    if (count < least || count > most)
        PyErr_SetString(PyExc_TypeError, "wrong number of arguments");
    return count < least || count > most;
}

/* Read the (bits, name) arguments of `u` and `skip`, and then that many bits. */
static int take_sized(BitReader *self, PyObject *const *args, Py_ssize_t count, long most,
                      uint64_t *result)
{
    if (wrong_count(count, 2, 2))
        return -1;
    long bits = PyLong_AsLong(args[0]);
    if (bits == -1 && PyErr_Occurred())
        return -1;
    if (bits < 0 || bits > most) {
        PyErr_Format(bitstream_error, "%S cannot be %ld bits wide", args[1], bits);
        return -1;
    }
    return take(self, bits, args[1], result);
}

static PyObject *reader_u(BitReader *self, PyObject *const *args, Py_ssize_t count)
{
    uint64_t value;
    return take_sized(self, args, count, 64, &value) < 0 ? NULL
                                                         : PyLong_FromUnsignedLongLong(value);
}

static PyObject *reader_skip(BitReader *self, PyObject *const *args, Py_ssize_t count)
{
    uint64_t value;
    return take_sized(self, args, count, LONG_MAX / 2, &value) < 0 ? NULL : Py_NewRef(Py_None);
}

static PyObject *reader_flag(BitReader *self, PyObject *name)
{
    uint64_t value;
    return take(self, 1, name, &value) < 0 ? NULL : PyBool_FromLong((long)value);
}

static PyObject *reader_ue(BitReader *self, PyObject *const *args, Py_ssize_t count)
{
    uint64_t value;
    if (wrong_count(count, 1, 2) || take_golomb(self, args[0], &value) < 0)
        return NULL;
    if (count == 2) {
        long long maximum = PyLong_AsLongLong(args[1]);
        if (maximum == -1 && PyErr_Occurred())
            return NULL;
        if ((long long)value > maximum)
            return PyErr_Format(bitstream_error, "%S is %lld, above its limit of %lld", args[0],
                                (long long)value, maximum);
    }
    return PyLong_FromUnsignedLongLong(value);
}

static PyObject *reader_se(BitReader *self, PyObject *name)
{
    uint64_t code;
    if (take_golomb(self, name, &code) < 0)
        return NULL;
    return PyLong_FromLongLong(code & 1 ? (long long)(code + 1) / 2 : -(long long)(code / 2));
}

static PyObject *reader_position(BitReader *self, void *unused)
{
    return PyLong_FromSsize_t(self->position);
}

static PyObject *reader_offset(BitReader *self, void *unused)
{
    return PyLong_FromSsize_t(self->next);
}

static PyObject *reader_new(PyObject *type, PyObject *const *args, size_t flags, PyObject *names)
{
    Py_ssize_t count = PyVectorcall_NARGS(flags);
    if (wrong_count(names ? 0 : count, 1, 3))
        return NULL;
    Py_ssize_t start = count > 1 ? PyLong_AsSsize_t(args[1]) : 0;
    if (start < 0)
        return PyErr_Occurred() ? NULL : PyErr_Format(PyExc_ValueError, "start is negative");
    int escaped = count > 2 ? PyObject_IsTrue(args[2]) : 0;
    BitReader *self = escaped < 0 ? NULL : (BitReader *)PyType_GenericAlloc((PyTypeObject *)type, 0);
    if (!self)
        return NULL;
    if (PyObject_GetBuffer(args[0], &self->view, PyBUF_SIMPLE) < 0) {
        Py_DECREF(self);
        return NULL;
    }
    self->next = start < self->view.len ? start : self->view.len;
    self->escaped = escaped;
    return (PyObject *)self;
}

static void reader_free(BitReader *self)
{
    PyBuffer_Release(&self->view);
    Py_TYPE(self)->tp_free(self);
}

static PyMethodDef reader_methods[] = {
    {"u", (PyCFunction)(void (*)(void))reader_u, METH_FASTCALL, NULL},
    {"skip", (PyCFunction)(void (*)(void))reader_skip, METH_FASTCALL, NULL},
    {"ue", (PyCFunction)(void (*)(void))reader_ue, METH_FASTCALL, NULL},
    {"flag", (PyCFunction)reader_flag, METH_O, NULL},
    {"se", (PyCFunction)reader_se, METH_O, NULL},
    {NULL},
};

static PyGetSetDef reader_properties[] = {
    {"position", (getter)reader_position},
    {"offset", (getter)reader_offset},
    {NULL},
};

static PyTypeObject reader_type = {
    PyVarObject_HEAD_INIT(NULL, 0)
    .tp_name = "packager.bitstream._native.BitReader",
    .tp_basicsize = sizeof(BitReader),
    .tp_flags = Py_TPFLAGS_DEFAULT,
    .tp_vectorcall = reader_new,
    .tp_dealloc = (destructor)reader_free,
    .tp_methods = reader_methods,
    .tp_getset = reader_properties,
};

enum { TS_PACKET = 188, NULL_PID = 0x1FFF };

typedef struct {
    Py_ssize_t at, size;
    int pid, flags, first, last, first_size;
    char *out;
} Piece;

static int payload_size(const uint8_t *packet)
{
    int size = packet[3] & 0x20 ? 183 - packet[4] : 184;
    return packet[3] & 0x10 && size > 0 ? size : 0;
}

static PyObject *split_transport(PyObject *module, PyObject *args)
{
    Py_buffer view;
    Py_ssize_t start, step;
    if (!PyArg_ParseTuple(args, "y*nn", &view, &start, &step))
        return NULL;
    if (start < 0 || step < TS_PACKET || step > 255) {
        PyBuffer_Release(&view);
        return PyErr_Format(PyExc_ValueError, "no transport packets lie so");
    }
    const uint8_t *data = view.buf;
    Py_ssize_t most = view.len / TS_PACKET + 1, at = start, packets = 0, count = 0;
    /* Each piece is known by its place from 1, so that 0 is none. */
    Piece *pieces = PyMem_New(Piece, most + 1);
    Py_ssize_t *owners = PyMem_New(Py_ssize_t, most);
    uint32_t newest[NULL_PID] = {0};
    PyObject *list = NULL;
    if (!pieces || !owners) {
        PyErr_NoMemory();
        goto done;
    }
    for (; at <= view.len - TS_PACKET && data[at] == 'G'; at += step) {
        const uint8_t *packet = data + at;
        int pid = (packet[1] & 0x1F) << 8 | packet[2], counter = packet[3] & 0xF;
        int size = payload_size(packet);
        int flags = (packet[1] & 0xC0) | (packet[3] & 0x20 && packet[4] && packet[5] & 0x80);
        owners[packets++] = 0;
        if (pid == NULL_PID || !(packet[3] & 0x10 || flags & 1))
            continue;
        Piece *piece = pieces + newest[pid];
        if (piece == pieces || flags || counter != ((piece->last + 1) & 0xF)) {
            piece = pieces + (newest[pid] = (uint32_t)++count);
            *piece = (Piece){at, 0, pid, flags | (packet[3] >= 0x40) << 1, counter, 0, size, NULL};
        }
        piece->last = counter;
        piece->size += size;
        owners[packets - 1] = newest[pid];
    }
    list = PyList_New(count);
    for (Py_ssize_t index = 0; list && index < count; index++) {
        Piece *p = pieces + index + 1;
        PyObject *payload = PyBytes_FromStringAndSize(NULL, p->size);
        PyObject *item = !payload ? NULL : Py_BuildValue(
            "niiiiiN", p->at, p->pid, p->flags, p->first, p->last, p->first_size, payload);
        if (item) {
            p->out = PyBytes_AS_STRING(payload);
            PyList_SET_ITEM(list, index, item);
        } else
            Py_CLEAR(list);
    }
    for (Py_ssize_t index = 0; list && index < packets; index++) {
        const uint8_t *packet = data + start + index * step;
        Piece *piece = pieces + owners[index];
        int size = payload_size(packet);
        if (piece != pieces && size <= piece->size) { /* another thread may write to the buffer */
            memcpy(piece->out, packet + TS_PACKET - size, size);
            piece->out += size;
            piece->size -= size;
        }
    }
done:
    PyMem_Free(pieces);
    PyMem_Free(owners);
    PyBuffer_Release(&view);
    return list ? Py_BuildValue("Nn", list, at) : NULL;
}

static PyMethodDef functions[] = {
    {"scan", scan, METH_O, NULL},
    {"scan_each", scan_each, METH_O, NULL},
    {"gather", gather, METH_VARARGS, NULL},
    {"scatter", scatter, METH_VARARGS, NULL},
    {"split_transport", split_transport, METH_VARARGS, NULL},
    {NULL},
};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_native", NULL, -1, functions};

PyMODINIT_FUNC PyInit__native(void)
{
    kernel_count = 0;
#ifdef HAVE_X86
    if (__builtin_cpu_supports("avx2"))
        add_kernel("avx2", find_avx2);
    add_kernel("sse2", find_sse2);
#endif
#ifdef HAVE_NEON
    add_kernel("neon", find_neon);
#endif
    add_kernel("scalar", find_scalar);

    PyObject *errors = PyImport_ImportModule("packager.errors");
    if (!errors)
        return NULL;
    bitstream_error = PyObject_GetAttrString(errors, "BitstreamError");
    Py_DECREF(errors);
    PyObject *module = bitstream_error ? PyModule_Create(&definition) : NULL;
    if (module && (PyModule_AddType(module, &reader_type) < 0
                   || PyModule_AddStringConstant(module, "KERNEL", kernels[0].name) < 0))
        Py_CLEAR(module);
    return module;
}
