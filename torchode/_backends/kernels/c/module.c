/* The Python side: checks tensors against a kernel's signature, makes the results, and runs the
 * kernel for each trial. A call that does not fit returns None, and the tensor code runs instead.
 */
#include "tensors.h"

#include "kernel.h"
#include "team.h"

enum { BYTES_TO_SHARE = 1 << 18 }; /* Below this, waking other threads costs more than it saves. */

static PyObject *get_num_threads; /* Set by `connect`. */

typedef struct {
    Trial first; /* Without its scratch space. */
    const Kernel *kernel;
    ptrdiff_t trials;
    int float_type, arrays_end, items_end; /* Items from `arrays_end` on are scratch space. */
    size_t bytes[MOST_ITEMS];              /* Of each item, for one trial. */
    size_t apart[MOST_ITEMS];              /* The bytes from one trial's part to the next. */
    PyObject *held[MOST_ITEMS];            /* The tensors that the items point into. */
    char *scratch;
    size_t scratch_bytes; /* For one thread. */
} Call;

static int type_of_kind(char kind, const Call *call) {
    return kind == 'f' ? call->float_type : kind == 'i' ? INT64 : BOOL;
}

static ptrdiff_t axis_size(char axis, const Call *call) {
    return axis <= '9' ? axis - '0' : call->first.size[axis - 'A'];
}

static int count_axes(const char *item) {
    int count = 1; /* The kind's letter stands where the trial axis would. */
    while (item[count] > ' ') count++;
    return count;
}

/* A size is set where it is first seen, and must be the same from then on. */
static int agrees(ptrdiff_t *known, int64_t size) {
    if (*known == 0) *known = (ptrdiff_t)size;
    return *known == size && size > 0 && size < INT32_MAX;
}

static int fits(const Array *array, const char *item, int place, Call *call) {
    if (*item == 'f' && call->float_type < 0) call->float_type = array->type == FLOAT32 ? FLOAT32 : FLOAT64;
    int fit = array->type == type_of_kind(*item, call) && array->axes == count_axes(item) &&
              agrees(&call->trials, array->shape[0]);
    call->first.number[place] = 1;
    for (int i = 1; fit && i < array->axes; i++) {
        int64_t size = array->shape[i];
        if (item[i] <= '9') fit = size == axis_size(item[i], call);
        else if (item[i] <= 'Z') fit = agrees(&call->first.size[item[i] - 'A'], size);
        else if (size == 1) call->first.number[place] = 0;
        else fit = agrees(&call->first.size[item[i] - 'a'], size);
    }
    return fit;
}

/* Reads the argument `tensor`, or makes a result if that is NULL. */
static int bind_array(PyObject *tensor, const char *item, int place, Call *call) {
    Array array = {.type = type_of_kind(*item, call), .axes = count_axes(item), .shape = {call->trials}};
    for (int i = 1; !tensor && i < array.axes; i++) array.shape[i] = axis_size(item[i], call);
    int state = tensor ? read_array(tensor, &array) : make_array(&array);
    call->held[place] = array.owner, call->first.item[place] = array.data;
    if (state != FIT) return state;
    call->bytes[place] = bytes_of_type(array.type);
    call->apart[place] = call->bytes[place] * (size_t)array.first_stride;
    for (int i = 1; i < array.axes; i++) call->bytes[place] *= (size_t)array.shape[i];
    return !tensor || fits(&array, item, place, call);
}

static int read_number(PyObject *number, const char *item, int place, Call *call) {
    int overflow = 0;
    long long value = PyLong_CheckExact(number) ? PyLong_AsLongLongAndOverflow(number, &overflow) : -1;
    call->first.number[place] = value;
    if (value < 0 || value > UINT32_MAX) return UNFIT;
    if (*item == 't') call->float_type = value == 4 ? FLOAT32 : FLOAT64;
    return item[1] < 'A' || agrees(&call->first.size[item[1] - 'A'], value);
}

static int read_float(PyObject *number, int place, Call *call) {
    if (!PyFloat_CheckExact(number)) return UNFIT;
    call->first.value[place] = PyFloat_AsDouble(number);
    return FIT;
}

static void plan_scratch(const char *item, int place, Call *call) {
    size_t bytes = *item == 'w' ? 4 : 8;
    for (item++; *item > ' '; item++) bytes *= (size_t)axis_size(*item, call);
    call->bytes[place] = (bytes / CACHE_LINE + 1) * CACHE_LINE;
    call->scratch_bytes += call->bytes[place];
}

static int bind_items(const char *signature, PyObject *const *arguments, Py_ssize_t count, Call *call) {
    char section = '<';
    for (const char *item = signature; *item; item += count_axes(item), item += *item == ' ') {
        int place = call->items_end, state = FIT;
        if (*item == '>' || *item == '~') {
            if (*item == '>' && place != count) return UNFIT;
            section = *item;
            continue;
        }
        call->items_end++;
        if (section == '~') {
            plan_scratch(item, place, call);
            continue;
        }
        call->arrays_end++;
        if (section == '>') state = bind_array(NULL, item, place, call);
        else if (place >= count) state = UNFIT;
        else if (*item == '#' || *item == 't') state = read_number(arguments[place], item, place, call);
        else if (*item == 'r') state = read_float(arguments[place], place, call);
        else state = bind_array(arguments[place], item, place, call);
        if (state != FIT) return state;
    }
    return FIT;
}

static void run_share(const void *work, ptrdiff_t thread, ptrdiff_t threads) {
    const Call *call = work;
    Trial trial = call->first;
    char *scratch = call->scratch + (size_t)thread * call->scratch_bytes;
    for (int place = call->arrays_end; place < call->items_end; place++) {
        trial.item[place] = scratch;
        scratch += call->bytes[place];
    }
    for (ptrdiff_t t = call->trials * thread / threads; t < call->trials * (thread + 1) / threads; t++) {
        EACH(place, call->arrays_end) {
            if (call->held[place])
                trial.item[place] = (char *)call->first.item[place] + (size_t)t * call->apart[place];
        }
        call->kernel->run(&trial);
    }
}

static int run(Call *call) {
    size_t bytes = 0;
    EACH(place, call->items_end) bytes += call->bytes[place];
    int large = bytes * (size_t)call->trials >= BYTES_TO_SHARE;
    long threads = 1;
    if (large && has_team() && call->trials > 1) {
        /* The size of the team never varies, because OpenMP would end and restart its threads. */
        PyObject *answer = PyObject_CallNoArgs(get_num_threads);
        if (!answer) return FAILED;
        threads = PyLong_AsLong(answer);
        Py_DECREF(answer);
    }
    if (!(call->scratch = PyMem_Calloc((size_t)threads, call->scratch_bytes))) {
        PyErr_NoMemory();
        return FAILED;
    }
    PyThreadState *waiting = large ? PyEval_SaveThread() : NULL;
    if (threads > 1) run_in_team(run_share, call, (int)threads);
    else run_share(call, 0, 1);
    if (waiting) PyEval_RestoreThread(waiting);
    PyMem_Free(call->scratch);
    return FIT;
}

static PyObject *results_of(const Call *call, Py_ssize_t first) {
    if (call->arrays_end == first + 1) return Py_NewRef(call->held[first]);
    PyObject *results = PyTuple_New(call->arrays_end - first);
    for (Py_ssize_t place = first; results && place < call->arrays_end; place++)
        PyTuple_SetItem(results, place - first, Py_NewRef(call->held[place]));
    return results;
}

static PyObject *call_kernel(PyObject *number, PyObject *const *arguments, Py_ssize_t count) {
    Py_ssize_t which = PyLong_AsSsize_t(number);
    Call call = {.float_type = -1};
    int state = bind_items(float64_kernels[which].signature, arguments, count, &call);
    call.kernel = (call.float_type == FLOAT32 ? float32_kernels : float64_kernels) + which;
    if (state == FIT) state = run(&call);
    PyObject *results = state == FIT ? results_of(&call, count) : state == UNFIT ? Py_NewRef(Py_None) : NULL;
    EACH(place, call.arrays_end) Py_XDECREF(call.held[place]);
    return results;
}

static PyObject *connect_to_torch(PyObject *module, PyObject *arguments) {
    PyObject *class, *exchange, *to_capsule, *from_capsule, *counter;
    unsigned long long gnu_fork, intel_fork, number, size;
    (void)module;
    if (!PyArg_ParseTuple(arguments, "OOOOO(KKKK)", &class, &exchange, &to_capsule, &from_capsule,
                          &counter, &gnu_fork, &intel_fork, &number, &size) ||
        connect_tensors(class, exchange, to_capsule, from_capsule) == FAILED)
        return NULL;
    get_num_threads = Py_NewRef(counter);
    connect_team((uintptr_t)gnu_fork, (uintptr_t)intel_fork, (uintptr_t)number, (uintptr_t)size);
    Py_RETURN_NONE;
}

static int add_kernel(PyObject *module, Py_ssize_t which) {
    PyMethodDef *method = PyMem_Malloc(sizeof *method); /* It lives as long as the process. */
    if (!method) return PyErr_NoMemory(), -1;
    const Kernel *kernel = &float64_kernels[which];
    *method = (PyMethodDef){kernel->name, (PyCFunction)(void (*)(void))call_kernel, METH_FASTCALL,
                            kernel->signature};
    PyObject *number = PyLong_FromSsize_t(which);
    PyObject *function = number ? PyCFunction_New(method, number) : NULL;
    int status = PyModule_AddObjectRef(module, kernel->name, function);
    Py_XDECREF(number);
    Py_XDECREF(function);
    return status;
}

PyMODINIT_FUNC PyInit__native(void) {
    static PyMethodDef methods[] = {
        {"connect", connect_to_torch, METH_VARARGS, "Learn of PyTorch's tensors and threads."},
        {NULL, NULL, 0, NULL}};
    static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_native", .m_size = -1,
                                     .m_methods = methods};
    PyObject *module = PyModule_Create(&definition);
    for (Py_ssize_t which = 0; module && float64_kernels[which].name; which++)
        if (add_kernel(module, which) < 0) Py_CLEAR(module);
    return module;
}
