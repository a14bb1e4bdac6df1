/* Calling the package's C routines from Python, at a hundredth of the cost of ctypes.
 *
 * A call converts its Python arguments to an array of words, as routine.h describes. None stands for a null pointer.
 * If the routine has `fixed` arguments before any *, the words are laid out as
 *
 *   words[0 … fixed − 1]      those arguments
 *   words[fixed]              a pointer to the next word, which is the argument for the *
 *   words[fixed + 1 … count]  the addresses of the further arrays
 */
#include <Python.h>
#define NPY_NO_DEPRECATED_API NPY_1_7_API_VERSION
#include <numpy/ndarraytypes.h>

#include "routine.h"

enum { MOST_ARGUMENTS = 512 };

/* NumPy's array type, which `wrap` is given. */
static PyTypeObject* ndarray;

/* The list to which each call is added for tape.py, or null if nothing is being recorded. */
static _Thread_local PyObject* tape;

/* Add a call with `count` Python arguments to the tape, and return whether that succeeded.
 * The tape gets a pair: the bytes of a Call of tape.h, and the arguments, which its words point into. */
static int record(const Routine* routine, const Word* words, long fixed, PyObject* const* arguments, long count) {
  const long word_count = count + 1;
  PyObject* bytes = PyByteArray_FromStringAndSize(NULL, (1 + word_count) * sizeof(Word));
  PyObject* kept_alive = PyTuple_New(count);
  PyObject* pair = bytes && kept_alive ? PyTuple_Pack(2, bytes, kept_alive) : NULL;
  if (pair) {
    Word* entry = (Word*)PyByteArray_AsString(bytes);
    Word* copy = entry + 1;
    entry->as_pointer = routine->entry;
    memcpy(copy, words, word_count * sizeof(Word));
    copy[fixed].as_pointer = copy + fixed + 1;
    for (long k = 0; k < count; ++k) PyTuple_SET_ITEM(kept_alive, k, Py_NewRef(arguments[k]));
  }
  const int added = pair && !PyList_Append(tape, pair);
  Py_XDECREF(bytes);
  Py_XDECREF(kept_alive);
  Py_XDECREF(pair);
  return added;
}

/* Record all calls into this list from now on, or none if it is None. The caller keeps the list alive. */
void record_into(PyObject* list) { tape = list == Py_None ? NULL : list; }

/* Call the Python object in the first word. After an error, a replay's further calls of Python are left out. */
static long call_python(const Word* words) {
  if (!PyErr_Occurred()) Py_XDECREF(PyObject_CallNoArgs(words[0].as_pointer));
  return 0;
}

/* The entry with which a tape calls a Python object. */
void* entry_to_python(void) { return call_python; }

/* Put an array's address into `word`, and return whether the argument is of this kind: d, i or p. */
static int read_array(PyObject* argument, char kind, Word* word) {
  if (argument == Py_None) {
    word->as_pointer = NULL;
    return 1;
  }
  if (kind == 'p' && PyLong_Check(argument)) {
    word->as_pointer = PyLong_AsVoidPtr(argument);
    return 1;
  }
  PyArrayObject* array = (PyArrayObject*)argument;
  if (!PyObject_TypeCheck(argument, ndarray) || !PyArray_IS_C_CONTIGUOUS(array)) return 0;
  word->as_pointer = PyArray_DATA(array);
  return kind == 'p' || PyArray_TYPE(array) == (kind == 'i' ? NPY_INT : NPY_DOUBLE);
}

/* Convert the arguments to words, and call the Routine whose address `self` holds. */
static PyObject* call(PyObject* self, PyObject* const* arguments, Py_ssize_t count) {
  const Routine* routine = PyLong_AsVoidPtr(self);
  const long fixed = strcspn(routine->kinds, "*");
  const int takes_more = routine->kinds[fixed] == '*';
  if (count < fixed || count > (takes_more ? MOST_ARGUMENTS : fixed))
    return PyErr_Format(PyExc_TypeError, "%s takes %ld arguments, not %ld", routine->name, fixed, (long)count);

  Word words[MOST_ARGUMENTS + 1];
  words[fixed].as_pointer = words + fixed + 1;
  for (long k = 0; k < count; ++k) {
    const char kind = k < fixed ? routine->kinds[k] : 'd';
    Word* word = k < fixed ? words + k : words + k + 1;
    if (kind == 'l')
      word->as_long = PyLong_AsLong(arguments[k]);
    else if (kind == 'r')
      word->as_double = PyFloat_AsDouble(arguments[k]);
    else if (!read_array(arguments[k], kind, word))
      return PyErr_Format(PyExc_TypeError, "argument %ld of %s is no contiguous array of its type", k, routine->name);
  }
  if (PyErr_Occurred()) return NULL;
  if (tape && !record(routine, words, fixed, arguments, count)) return NULL;

  const long result = routine->entry(words);
  /* A routine that replays a tape may have called Python, which may have raised. */
  return PyErr_Occurred() ? NULL : PyLong_FromLong(result);
}

/* Make the Python function for a routine. `array_type` is numpy.ndarray. */
PyObject* wrap(const Routine* routine, PyObject* array_type) {
  static PyMethodDef method = {"routine", (PyCFunction)(void (*)(void))call, METH_FASTCALL};
  ndarray = (PyTypeObject*)array_type;
  PyObject* address = PyLong_FromVoidPtr((void*)routine);
  PyObject* function = address ? PyCFunction_New(&method, address) : NULL;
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
