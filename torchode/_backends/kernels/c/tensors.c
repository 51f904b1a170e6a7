#include "tensors.h"

#include <stdlib.h>
#include <string.h>

/* The layouts of DLPack 1, which is a standard for sharing arrays. */
enum { DL_CPU = 1, DL_INT = 0, DL_FLOAT = 2, DL_BOOL = 6 };

typedef struct {
    void *data;
    int32_t device, device_number, axes;
    uint8_t kind, bits;
    uint16_t lanes;
    int64_t *shape, *strides;
    uint64_t offset;
} View;

typedef struct {
    View view;
    void *context;
    void (*release)(void *);
} Encapsulated;

typedef struct {
    uint32_t major, minor;
    void *context;
    void (*release)(void *);
    uint64_t flags;
    View view;
} Exchanged;

typedef struct {
    uint32_t major, minor;
    void *older, *allocate, *share;
    int (*to_tensor)(Exchanged *, PyObject **);
    int (*view_of)(PyObject *, View *);
} Exchange;

/* One allocation, which PyTorch frees: this, and then the numbers. */
typedef struct {
    union {
        Encapsulated encapsulated;
        Exchanged exchanged;
    };
    int64_t shape[MOST_AXES], strides[MOST_AXES];
} Block;

static const uint8_t KINDS[TYPES] = {DL_FLOAT, DL_FLOAT, DL_INT, DL_BOOL}, BITS[TYPES] = {32, 64, 64, 8};

static const Exchange *exchange; /* Without it, each array passes through a capsule, which is slower. */
static PyObject *tensor_class, *to_capsule, *from_capsule, *requires_grad;

size_t bytes_of_type(int type) { return BITS[type] / 8; }

int connect_tensors(PyObject *class, PyObject *table, PyObject *to, PyObject *from) {
    exchange = NULL;
    if (PyCapsule_IsValid(table, "dlpack_exchange_api")) {
        const Exchange *offered = PyCapsule_GetPointer(table, "dlpack_exchange_api");
        if (offered->major == 1 && offered->view_of) exchange = offered;
    }
    if (!(requires_grad = PyUnicode_InternFromString("requires_grad"))) return FAILED;
    tensor_class = Py_NewRef(class), to_capsule = Py_NewRef(to), from_capsule = Py_NewRef(from);
    return FIT;
}

/* PyTorch has refused a tensor without memory of its own, as under `vmap`. Ctrl-C is no refusal. */
static int refused(void) {
    if (!PyErr_ExceptionMatches(PyExc_Exception)) return FAILED;
    PyErr_Clear();
    return UNFIT;
}

static int view_of(PyObject *tensor, View *view, PyObject **owner) {
    if (exchange) {
        *owner = Py_NewRef(tensor);
        return exchange->view_of(tensor, view) ? refused() : FIT;
    }
    *owner = PyObject_CallFunctionObjArgs(to_capsule, tensor, NULL);
    const Encapsulated *inside = *owner ? PyCapsule_GetPointer(*owner, "dltensor") : NULL;
    if (!inside) return refused();
    *view = inside->view;
    return FIT;
}

static int has_contiguous_rows(const View *view) {
    int64_t stride = 1;
    for (int axis = view->axes - 1; view->strides && axis > 0; stride *= view->shape[axis--])
        if (view->shape[axis] > 1 && view->strides[axis] != stride) return 0;
    return 1;
}

int read_array(PyObject *tensor, Array *array) {
    if ((PyObject *)Py_TYPE(tensor) != tensor_class) return UNFIT;
    PyObject *differentiated = PyObject_GetAttr(tensor, requires_grad);
    if (!differentiated) return FAILED;
    Py_DECREF(differentiated);
    View view;
    int state = differentiated == Py_False ? view_of(tensor, &view, &array->owner) : UNFIT;
    if (state != FIT) return state;
    if (view.device != DL_CPU || !view.data || view.axes > MOST_AXES) return UNFIT;
    if (!has_contiguous_rows(&view)) {
        PyObject *copy = PyObject_CallMethod(tensor, "contiguous", NULL);
        Py_CLEAR(array->owner);
        state = copy ? read_array(copy, array) : FAILED;
        Py_XDECREF(copy);
        return state;
    }
    array->data = (char *)view.data + view.offset, array->axes = view.axes;
    for (int axis = 0; axis < view.axes; axis++) array->shape[axis] = view.shape[axis];
    array->first_stride = 1;
    for (int axis = 1; axis < view.axes; axis++) array->first_stride *= view.shape[axis];
    if (view.strides && view.axes > 0) array->first_stride = view.strides[0];
    for (array->type = 0; array->type < TYPES; array->type++)
        if (view.kind == KINDS[array->type] && view.bits == BITS[array->type]) return FIT;
    return UNFIT;
}

int make_array(Array *array) {
    double bytes = (double)bytes_of_type(array->type); /* A float cannot wrap around. */
    for (int axis = 0; axis < array->axes; axis++) bytes *= (double)array->shape[axis];
    Block *block = bytes < (double)PTRDIFF_MAX / 2 ? malloc(sizeof *block + CACHE_LINE + (size_t)bytes) : NULL;
    if (!block) return PyErr_NoMemory(), FAILED;
    /* Aligned like PyTorch's own tensors, because BLAS chooses its order of sums by alignment. */
    array->data = (char *)(block + 1) + -(uintptr_t)(block + 1) % CACHE_LINE;
    int64_t stride = 1;
    for (int axis = array->axes - 1; axis >= 0; stride *= array->shape[axis--])
        block->shape[axis] = array->shape[axis], block->strides[axis] = stride;
    array->first_stride = block->strides[0];
    View view = {array->data, DL_CPU, 0, array->axes, KINDS[array->type], BITS[array->type], 1,
                 block->shape, block->strides, 0};
    if (exchange) {
        block->exchanged = (Exchanged){.major = 1, .release = free, .view = view};
        return exchange->to_tensor(&block->exchanged, &array->owner) ? FAILED : FIT;
    }
    block->encapsulated = (Encapsulated){.view = view, .release = free};
    PyObject *capsule = PyCapsule_New(block, "dltensor", NULL);
    array->owner = capsule ? PyObject_CallFunctionObjArgs(from_capsule, capsule, NULL) : NULL;
    Py_XDECREF(capsule);
    return array->owner ? FIT : FAILED;
}
