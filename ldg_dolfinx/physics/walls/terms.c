/* Integrals over boundary facets. Values are (facet, species, point), and X is (cell, species, basis function). */
#include "../assembly/rows.h"

#define EACH(i, count) for (long i = 0; i < (count); ++i)

typedef struct {
  long count, species, size, points;
  const int* cells;     /* (facet) */
  const double* table;  /* (facet, basis function, point) */
  long height;
  const int* rows;      /* (facet): where its integrals go */
  const double* tests;  /* (facet, point, height): what is integrated against, with the weights */
} Facets;

/* Put zeros into so many entries. Unlike NumPy's, this call can be replayed. */
void put_zeros(long count, double* out) { EACH(e, count) out[e] = 0; }

/* The values of X. */
void traces(const Facets* f, const double* X, double* restrict out) {
  const long N = f->species, size = f->size, P = f->points;
  EACH(facet, f->count) EACH(i, N)
    combine(size, P, X + (f->cells[facet] * N + i) * size, f->table + facet * size * P, 0, out + (facet * N + i) * P);
}

/* Add the integrals of the values to `out` (row, species, height). */
void integrate(const Facets* f, const double* values, double* restrict out) {
  const long N = f->species, height = f->height, P = f->points;
  EACH(facet, f->count) EACH(i, N)
    combine(P, height, values + (facet * N + i) * P, f->tests + facet * P * height, 1, out + (f->rows[facet] * N + i) * height);
}

static inline double dot(long length, const double* x, const double* y) {
  double sum = 0;
  EACH(k, length) sum += x[k] * y[k];
  return sum;
}

/* The transpose of `traces` and `integrate`: take from `out` (cell, species, basis function) the moments of
 * Q (row, species, height) times the tests, with `factors` (species). */
void subtract_transposed(const Facets* f, const double* factors, const double* Q, double* restrict out) {
  const long P = f->points;
  double values[P];
  EACH(facet, f->count) EACH(i, f->species) if (factors[i]) {
    const double* own = Q + (f->rows[facet] * f->species + i) * f->height;
    EACH(p, P) values[p] = dot(f->height, own, f->tests + (facet * P + p) * f->height);
    double* moments = out + (f->cells[facet] * f->species + i) * f->size;
    EACH(a, f->size) moments[a] -= factors[i] * dot(P, values, f->table + (facet * f->size + a) * P);
  }
}

/* The derivative of each facet's integrals in X, times `factor`, as (facet, i, height, j, b).
 * `slopes` (facet, i, j, point) is that of the values. */
void differentiate(const Facets* f, double factor, const double* slopes, double* restrict out) {
  const long N = f->species, P = f->points;
  EACH(facet, f->count) EACH(i, N) EACH(m, f->height) EACH(j, N) EACH(b, f->size) {
    const double *slope = slopes + ((facet * N + i) * N + j) * P, *test = f->tests + facet * P * f->height + m;
    double sum = 0;
    EACH(p, P) sum += slope[p] * test[p * f->height] * f->table[(facet * f->size + b) * P + p];
    *out++ = factor * sum;
  }
}
