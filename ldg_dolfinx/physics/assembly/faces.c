/* Integrals over interior faces of a flux from the first cell to the second, and their derivatives.
 *
 * Coefficients and moments are (cell with ghosts, species, basis function). The macros N, SIZE and POINTS are the
 * numbers of species, of basis functions and of a face's points. A kernel runs on a CHUNK of faces at once.
 */
#include "faces.h"
#include "packs.h"
#include "rows.h"

/* A kernel on the faces. Its inputs are the two traces if it gets any, then some data, and then the kernel's own
 * fields. The data and the fields are (face, entry, point). */
typedef struct {
  const Kernel* kernel;
  long count;         /* the number of the data */
  const long* sizes;  /* (datum): its entries, or 0 if the kernel does not read it */
  double* work;       /* CHUNK · POINTS numbers for each entry of the inputs and of the output */
} Law;

/* Run a law on `count` faces from `first` on, and return its values as (species, face, point).
 * If it gets `traces`, those must be at the start of its work space, as (side, species, face, point). */
static double* run_law(const Law* law, const double* settings, long first, long count, long traces, double** data) {
  const Kernel* kernel = law->kernel;
  const void* arrays[traces + law->count + kernel->count + 1];
  const long length = count * POINTS;
  double* spare = law->work;
  long next = 0;
  EACH(side, traces) arrays[next++] = TAKE(N * length);
  EACH(k, law->count + kernel->count) {
    const long field = k - law->count; /* negative for the data */
    const long entries = field < 0 ? law->sizes[k] : kernel->sizes[field];
    const double* on_all_faces = field < 0 ? data[k] : (const double*)kernel->fields[field];
    const double* by_face = on_all_faces + first * entries * POINTS;
    if (entries == 1) {
      arrays[next++] = by_face;
      continue;
    }
    /* The kernel takes the chunk as one cell, so it needs (entry, face, point). */
    double* by_entry = TAKE(entries * length);
    EACH(e, entries) EACH(face, count)
      memcpy(by_entry + e * length + face * POINTS, by_face + (face * entries + e) * POINTS, sizeof(double) * POINTS);
    arrays[next++] = by_entry;
  }
  arrays[next] = spare;
  kernel->evaluate(1, length, kernel->given, settings, arrays);
  return spare;
}

/* The number of faces in the chunk that begins with the face `first`. */
INLINE long chunk_from(const Faces* f, long first) {
  return f->count - first < CHUNK ? f->count - first : CHUNK;
}

/* These two read the chunk's local variables `first` and `count`. The second gives the points of the `face` in one row
 * of an array (row, face of the chunk, point). */
#define EACH_IN_CHUNK for (long face = first; face < first + count; ++face)
#define IN_CHUNK(values, row) ((values) + ((row) * count + face - first) * POINTS)

/* Put the values of species i of X on one side of the `face` into `out` (point). */
#define TRACE(side, i, out) combine(SIZE, POINTS, X + (CELL(side) * N + (i)) * SIZE, TABLE(side), SET, out)

/* Put the values of a law that gets no traces into `out` (face, species, point). */
void law_values(const Faces* f, const Law* law, const double* settings, double* restrict out, double** data) {
  for (long first = 0; first < f->count; first += CHUNK) {
    const long count = chunk_from(f, first);
    const double* values = run_law(law, settings, first, count, 0, data);
    EACH_IN_CHUNK EACH(i, N) memcpy(out + (face * N + i) * POINTS, IN_CHUNK(values, i), sizeof(double) * POINTS);
  }
}

/* Put the values of the coefficients X into `out` (side, face, species, point). */
void traces(const Faces* f, const double* X, double* restrict out) {
  EACH(side, 2) EACH(face, f->count) EACH(i, N) TRACE(side, i, out + ((side * f->count + face) * N + i) * POINTS);
}

/* Add ∫ flux ⟦φ⟧ to the moments, where a law gives the flux from the traces of X.
 *
 * tests: the faces' tables, as (view, point, basis function).
 * excluded: (cell, species), true for those that get nothing. It may be null.
 */
void residual(const Faces* f, const double* tests, const char* excluded, const Law* law, const double* settings,
              const double* X, double* restrict moments, double** data) {
  for (long first = 0; first < f->count; first += CHUNK) {
    const long count = chunk_from(f, first);
    EACH_IN_CHUNK UNROLLED(side, 2) EACH(i, N) TRACE(side, i, IN_CHUNK(law->work, side * N + i));
    double* flux = run_law(law, settings, first, count, 2, data);
    EACH(i, N) EACH(p, count * POINTS) flux[i * count * POINTS + p] *= f->weights[first * POINTS + p];
    EACH_IN_CHUNK UNROLLED(side, 2) EACH(i, N) {
      const long row = CELL(side) * N + i;
      const double* table = tests + f->views[2 * face + side] * POINTS * SIZE;
      if (!excluded || !excluded[row])
        combine(POINTS, SIZE, IN_CHUNK(flux, i), table, side ? SUBTRACT : ADD, moments + row * SIZE);
    }
  }
}

/* Compute the derivative of those moments with respect to X, for the faces from `first` to before `end`.
 *
 * slopes: (face, side, pair, point) for all faces, the flux's derivatives for so many `pairs` of species.
 * out: (face from `first` on, pair, test side, a, trial side, b).
 */
void jacobian(const Faces* f, long first, long end, long pairs, const double* slopes, double* restrict out) {
  for (long face = first; face < end; ++face) EACH(pair, pairs) EACH(test, 2) EACH(a, SIZE) EACH(trial, 2) {
    const double* slope = slopes + ((face * 2 + trial) * pairs + pair) * POINTS;
    double tested[POINTS];
    EACH(p, POINTS) tested[p] = slope[p] * f->weights[face * POINTS + p] * TABLE(test)[a * POINTS + p];
    EACH(b, SIZE) {
      double sum = 0;
      EACH(p, POINTS) sum += tested[p] * TABLE(trial)[b * POINTS + p];
      *out++ = test ? -sum : sum;
    }
  }
}
