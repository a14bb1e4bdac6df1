/* Calling the package's C routines from Python, at a hundredth of the cost of ctypes.
 *
 * native.py appends a Routine to each library for each of its functions. `kinds` has a letter for each
 * argument: l is a long and r a double; d is an array of doubles, i one of ints, and p one of any type or an
 * address. None stands for a null pointer. A last letter * gathers all further arrays of doubles in one list.
 */
#include <Python.h>
#define NPY_NO_DEPRECATED_API NPY_1_7_API_VERSION
#include <numpy/ndarraytypes.h>

enum { MOST_ARGUMENTS = 512 };

typedef union { long l; double r; void* p; } Word;
typedef struct { long (*entry)(const Word*); const char *kinds, *name; } Routine;

static PyTypeObject* ndarray;

/* Null, or the list to which each call is added for tape.py. */
static _Thread_local PyObject* tape;

/* Add a call to the tape: its entry and its words as tape.h has them, with the objects that those point into.
 * The word after the `fixed` ones points at the list of further arrays. Return whether that succeeded. */
static int record(const Routine* routine, const Word* words, long fixed, PyObject* const* given, long count) {
  PyObject *bytes = PyByteArray_FromStringAndSize(NULL, (count + 2) * sizeof(Word)), *kept = PyTuple_New(count);
  PyObject* pair = bytes && kept ? PyTuple_Pack(2, bytes, kept) : NULL;
  if (pair) {
    Word* copy = (Word*)PyByteArray_AsString(bytes);
    copy[0].p = routine->entry;
    memcpy(copy + 1, words, (count + 1) * sizeof(Word));
    copy[1 + fixed].p = copy + fixed + 2;
    for (long k = 0; k < count; ++k) PyTuple_SET_ITEM(kept, k, Py_NewRef(given[k]));
  }
  const int added = pair && !PyList_Append(tape, pair);
  Py_XDECREF(bytes), Py_XDECREF(kept), Py_XDECREF(pair);
  return added;
}

/* Record all calls into this list from now on, or none if it is None. The caller keeps the list alive. */
void record_into(PyObject* list) { tape = list == Py_None ? NULL : list; }

/* Call the Python object in the first word. After an error the further calls of a replay are left out. */
static long call_python(const Word* words) {
  if (!PyErr_Occurred()) Py_XDECREF(PyObject_CallNoArgs(words[0].p));
  return 0;
}

void* entry_to_python(void) { return call_python; }

/* Put an array's address into `word`, and return whether it is of this kind. */
static int read_array(PyObject* given, char kind, Word* word) {
  PyArrayObject* array = (PyArrayObject*)given;
  if (given == Py_None) return word->p = NULL, 1;
  if (kind == 'p' && PyLong_Check(given)) return word->p = PyLong_AsVoidPtr(given), 1;
  if (!PyObject_TypeCheck(given, ndarray) || !PyArray_IS_C_CONTIGUOUS(array)) return 0;
  word->p = PyArray_DATA(array);
  return kind == 'p' || PyArray_TYPE(array) == (kind == 'i' ? NPY_INT : NPY_DOUBLE);
}

/* Convert the arguments and call the routine whose address `self` holds. */
static PyObject* call(PyObject* self, PyObject* const* given, Py_ssize_t count) {
  const Routine* routine = PyLong_AsVoidPtr(self);
  const long fixed = strcspn(routine->kinds, "*"), more = routine->kinds[fixed] == '*';
  Word words[MOST_ARGUMENTS + 1];
  if (count < fixed || count > (more ? MOST_ARGUMENTS : fixed))
    return PyErr_Format(PyExc_TypeError, "%s takes %ld arguments, not %ld", routine->name, fixed, (long)count);
  words[fixed].p = words + fixed + 1;
  for (long k = 0; k < count; ++k) {
    const char kind = k < fixed ? routine->kinds[k] : 'd';
    if (kind == 'l') words[k].l = PyLong_AsLong(given[k]);
    else if (kind == 'r') words[k].r = PyFloat_AsDouble(given[k]);
    else if (!read_array(given[k], kind, words + k + (k >= fixed)))
      return PyErr_Format(PyExc_TypeError, "argument %ld of %s is no contiguous array of its type", k, routine->name);
  }
  if (PyErr_Occurred() || (tape && !record(routine, words, fixed, given, count))) return NULL;
  const long result = routine->entry(words);
  return PyErr_Occurred() ? NULL : PyLong_FromLong(result);
}

/* The Python function for a routine. */
PyObject* wrap(const Routine* routine, PyObject* array_type) {
  static PyMethodDef method = {"routine", (PyCFunction)(void (*)(void))call, METH_FASTCALL};
  PyObject *address = PyLong_FromVoidPtr((void*)routine), *function = address ? PyCFunction_New(&method, address) : NULL;
  ndarray = (PyTypeObject*)array_type;
  Py_XDECREF(address);
  return function;
}

/* How many doubles fill the widest vector register that the compiler may use. */
int lanes(void) {
#if defined(__AVX512F__)
  return 8;
#else
  return 4;
#endif
}
