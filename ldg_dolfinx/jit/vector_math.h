/* Lets the compiler vectorise loops that call these functions. */
#include <math.h>
#include <stdbool.h>

#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
/* Under other names, since GCC would merge sin and cos into a call that has no vector form. */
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
#define fmax(x, y) (((x) > (y)) | ((y) != (y)) ? (x) : (y))
#define fmin(x, y) (((x) < (y)) | ((y) != (y)) ? (x) : (y))
