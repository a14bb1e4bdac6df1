/* Integrals over interior faces of a flux from the first cell to the second.
 *
 * Coefficients and moments are (cell, species, basis function), with ghosts. Values are
 * (face, species, point).
 */
#include "faces.h"
#include "packs.h"
#include "rows.h"

/* A kernel whose fields are (face, entry, point), as are the data that it gets before them. It runs on a CHUNK of
 * faces at once. */
typedef struct {
  const Kernel* kernel;
  long count;         /* of the data */
  const long* sizes;  /* their entries, or 0 for those that it does not read */
  double* work;       /* CHUNK · POINTS numbers for each entry of its inputs and of its output */
} Law;

/* Run a law on `count` faces from `first` on. If it gets the two traces, they are at the start of its work space.
 * Those and the values that it returns are (species, face, point). */
static double* run_law(const Law* law, const double* settings, long first, long count, long traces, double** data) {
  const Kernel* kernel = law->kernel;
  const void* arrays[traces + law->count + kernel->count + 1];
  const long length = count * POINTS;
  double* spare = law->work;
  long next = 0;
  EACH(side, traces) arrays[next++] = TAKE(N * length);
  EACH(k, law->count + kernel->count) {
    const long field = k - law->count, entries = field < 0 ? law->sizes[k] : kernel->sizes[field];
    const double* given = (field < 0 ? data[k] : (const double*)kernel->fields[field]) + first * entries * POINTS;
    if (entries == 1) {
      arrays[next++] = given;
      continue;
    }
    double* own = TAKE(entries * length);
    EACH(e, entries) EACH(face, count)
      memcpy(own + e * length + face * POINTS, given + (face * entries + e) * POINTS, sizeof(double) * POINTS);
    arrays[next++] = own;
  }
  arrays[next] = spare;
  kernel->evaluate(1, length, kernel->given, settings, arrays);
  return spare;
}

#define EACH_CHUNK \
  for (long first = 0, count; (count = f->count - first < CHUNK ? f->count - first : CHUNK) > 0; first += count)
#define EACH_IN_CHUNK for (long face = first; face < first + count; ++face)
#define IN_CHUNK(values, row) ((values) + ((row) * count + face - first) * POINTS)
#define TRACE(side, i, out) combine(SIZE, POINTS, X + (CELL(side) * N + (i)) * SIZE, TABLE(side), SET, out)

/* The values of a law that gets no traces. */
void law_values(const Faces* f, const Law* law, const double* settings, double* restrict out, double** data) {
  EACH_CHUNK {
    const double* values = run_law(law, settings, first, count, 0, data);
    EACH_IN_CHUNK EACH(i, N) memcpy(out + (face * N + i) * POINTS, IN_CHUNK(values, i), sizeof(double) * POINTS);
  }
}

/* The values of X, as (side, face, species, point). */
void traces(const Faces* f, const double* X, double* restrict out) {
  EACH(side, 2) EACH(face, f->count) EACH(i, N) TRACE(side, i, out + ((side * f->count + face) * N + i) * POINTS);
}

/* Add ∫ flux ⟦φ⟧ to the moments, where a law gives the flux from the traces of X. `tests` has the faces' tables as
 * (view, point, basis function). If there is a mask of `excluded` (cell, species), those get nothing. */
void residual(const Faces* f, const double* tests, const char* excluded, const Law* law, const double* settings,
              const double* X, double* restrict moments, double** data) {
  EACH_CHUNK {
    EACH_IN_CHUNK UNROLLED(side, 2) EACH(i, N) TRACE(side, i, IN_CHUNK(law->work, side * N + i));
    double* flux = run_law(law, settings, first, count, 2, data);
    EACH(i, N) EACH(p, count * POINTS) flux[i * count * POINTS + p] *= f->weights[first * POINTS + p];
    EACH_IN_CHUNK UNROLLED(side, 2) EACH(i, N) {
      const long row = CELL(side) * N + i;
      const double* table = tests + f->views[2 * face + side] * POINTS * SIZE;
      if (!excluded || !excluded[row]) combine(POINTS, SIZE, IN_CHUNK(flux, i), table, side ? SUBTRACT : ADD, moments + row * SIZE);
    }
  }
}

/* Its derivative for the faces from `first` to `end`, as (face, pair, side, a, side, b).
 * `slopes` is (face, side, pair, point), for all faces. */
void jacobian(const Faces* f, long first, long end, long pairs, const double* slopes, double* restrict out) {
  for (long face = first; face < end; ++face) EACH(pair, pairs) EACH(side, 2) EACH(a, SIZE) EACH(other, 2) {
    const double* slope = slopes + ((face * 2 + other) * pairs + pair) * POINTS;
    double tested[POINTS];
    EACH(p, POINTS) tested[p] = slope[p] * f->weights[face * POINTS + p] * TABLE(side)[a * POINTS + p];
    EACH(b, SIZE) {
      double sum = 0;
      EACH(p, POINTS) sum += tested[p] * TABLE(other)[b * POINTS + p];
      *out++ = side ? -sum : sum;
    }
  }
}
