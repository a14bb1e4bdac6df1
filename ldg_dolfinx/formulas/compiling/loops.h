/* What a kernel's compiled loop and the interpreter share. Both are called as
 *
 *   evaluate(cells, points, given, settings, arrays),
 *
 * where `arrays` has the inputs and then the outputs, each as (cell, entry, point).
 */
#include <math.h>
#include <stdbool.h>

/* For the interpreter. An operation's a, b and c are the slots of its operands. Else they are as in steps.py. */
typedef struct { int kind, slot, a, b, c; } Step;

typedef struct {
  const double* uniform;  /* the parameters, then the steps' numbers */
  long slots, count;
  const Step* steps;
} Given;

#ifdef __clang__
#define INDEPENDENT _Pragma("clang loop vectorize(assume_safety) interleave_count(1)")
#else
#define INDEPENDENT _Pragma("GCC ivdep")
#endif

#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
/* The vector forms. Under other names, since GCC would merge sin and cos into a call that has no vector form. */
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

/* As in C, a NaN loses to a number. */
static inline double larger(double x, double y) { const double z = x > y ? x : y; return y != y ? x : z; }
static inline double smaller(double x, double y) { const double z = x < y ? x : y; return y != y ? x : z; }
#define fmax larger
#define fmin smaller
