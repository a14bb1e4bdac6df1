/* Integrals over interior faces of a flux from the first cell to the second.
 *
 * Coefficients and moments are (cell, species, basis function), with ghosts. Values are
 * (face, species, point).
 */
#define EACH(i, count) for (long i = 0; i < (count); ++i)

typedef struct {
  const int* cells;       /* (face, side) */
  const int* views;       /* (face, side): which table */
  const double* tables;   /* (view, basis function, point) */
  const double* weights;  /* (face, point) */
} Faces;

#define TABLE(side) (f->tables + f->views[2 * face + (side)] * SIZE * POINTS)
#define START(side) ((long)f->cells[2 * face + (side)] * N * SIZE)

/* The values of X on one side of each face. */
void traces(const Faces* f, long count, long side, const double* X, double* restrict out) {
  EACH(face, count) EACH(i, N) {
    double sum[POINTS] = {0};
    EACH(a, SIZE) EACH(p, POINTS) sum[p] += X[START(side) + i * SIZE + a] * TABLE(side)[a * POINTS + p];
    EACH(p, POINTS) *out++ = sum[p];
  }
}

/* Add ∫ flux ⟦φ⟧ to the moments. */
void residual(const Faces* f, long count, const double* flux, double* restrict moments) {
  EACH(face, count) EACH(i, N) {
    double weighted[POINTS];
    EACH(p, POINTS) weighted[p] = *flux++ * f->weights[face * POINTS + p];
    EACH(side, 2) EACH(a, SIZE) {
      double sum = 0;
      EACH(p, POINTS) sum += weighted[p] * TABLE(side)[a * POINTS + p];
      moments[START(side) + i * SIZE + a] += side ? -sum : sum;
    }
  }
}

/* Its derivative for the faces from `first` to `end`, as (face, pair, side, a, side, b).
 * `slopes` is (face, side, pair, point), for all faces, and each pair has a factor. */
void jacobian(const Faces* f, long first, long end, long pairs, const double* factors, const double* slopes,
              double* restrict out) {
  for (long face = first; face < end; ++face) EACH(pair, pairs) EACH(side, 2) EACH(a, SIZE) EACH(other, 2) {
    const double* slope = slopes + ((face * 2 + other) * pairs + pair) * POINTS;
    double tested[POINTS];
    EACH(p, POINTS) tested[p] = slope[p] * f->weights[face * POINTS + p] * TABLE(side)[a * POINTS + p];
    EACH(b, SIZE) {
      double sum = 0;
      EACH(p, POINTS) sum += tested[p] * TABLE(other)[b * POINTS + p];
      *out++ = (side ? -sum : sum) * factors[pair];
    }
  }
}
