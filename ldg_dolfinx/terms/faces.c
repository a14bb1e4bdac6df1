/* Integrals over interior faces of a flux from the first cell to the second.
 *
 * Coefficients and moments are (cell, species, basis function), with ghosts. Values are
 * (face, species, point).
 */
#include "faces.h"

/* The values of X, as (side, face, species, point). */
void traces(const Faces* f, const double* X, double* restrict out) {
  EACH(side, 2) EACH(face, f->count) EACH(i, N) {
    double sum[POINTS] = {0};
    EACH(a, SIZE) EACH(p, POINTS) sum[p] += X[(CELL(side) * N + i) * SIZE + a] * TABLE(side)[a * POINTS + p];
    EACH(p, POINTS) *out++ = sum[p];
  }
}

/* Add ∫ flux ⟦φ⟧ to the moments. */
void residual(const Faces* f, const double* flux, double* restrict moments) {
  EACH(face, f->count) EACH(i, N) {
    double weighted[POINTS];
    EACH(p, POINTS) weighted[p] = *flux++ * f->weights[face * POINTS + p];
    EACH(side, 2) EACH(a, SIZE) {
      double sum = 0;
      EACH(p, POINTS) sum += weighted[p] * TABLE(side)[a * POINTS + p];
      moments[(CELL(side) * N + i) * SIZE + a] += side ? -sum : sum;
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
