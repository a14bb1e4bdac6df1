/* What a kernel's compiled loop and the interpreter share. Both are called as
 *
 *   evaluate(cells, points, data, settings, arrays),
 *
 * where `arrays` has the inputs and then the outputs, each as (cell, entry, point).
 */
#include <math.h>
#include <stdbool.h>

/* One of the steps of steps.py, for the interpreter. Its value goes into `slot`. An output's comes from there. */
typedef struct {
  int kind;
  int slot;
  union {
    int operands[3]; /* For an operation: the slots of its operands, padded with 0. */
    int index;       /* For a uniform number or a setting: its place in their list. */
    struct {         /* For an input or an output. */
      int array;
      int entry;
      int entry_count;
    };
  };
} Step;

/* What stays the same from call to call. A compiled loop reads only `uniform`. */
typedef struct {
  const double* uniform; /* The parameters, and then the numbers that the steps hold. */
  long slot_count;
  long step_count;
  const Step* steps;
} KernelData;

/* Tells the compiler that the iterations of the next loop do not depend on each other, so it may vectorise them. */
#ifdef __clang__
#define INDEPENDENT _Pragma("clang loop vectorize(assume_safety) interleave_count(1)")
#else
#define INDEPENDENT _Pragma("GCC ivdep")
#endif

#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
/* Declare that glibc has vector forms of these functions. They get other names here, since GCC would merge sin and
 * cos into one call that has no vector form. */
#define VECTOR(name, ...) \
  __attribute__((const, nothrow, simd("notinbranch"))) double vector_##name(__VA_ARGS__) __asm__(#name)
#if __GLIBC_PREREQ(2, 22)
VECTOR(exp, double);
VECTOR(log, double);
VECTOR(sin, double);
VECTOR(cos, double);
VECTOR(pow, double, double);
#define exp vector_exp
#define log vector_log
#define sin vector_sin
#define cos vector_cos
#define pow vector_pow
#endif
#endif

/* Inline replacements for fmax and fmin. As with those, a NaN loses to a number. */
static inline double larger(double x, double y) {
  const double z = x > y ? x : y;
  return y != y ? x : z;
}

static inline double smaller(double x, double y) {
  const double z = x < y ? x : y;
  return y != y ? x : z;
}

#define fmax larger
#define fmin smaller
