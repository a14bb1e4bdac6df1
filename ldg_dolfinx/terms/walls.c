/* Integrals over boundary facets. Values are (facet, species, point), and X is (cell, species, basis function). */
#define EACH(i, count) for (long i = 0; i < (count); ++i)

typedef struct {
  long count, species, size, points;
  const int* cells;     /* (facet) */
  const double* table;  /* (facet, basis function, point) */
  long height;
  const int* rows;      /* (facet): where its integrals go */
  const double* tests;  /* (facet, height, point): what is integrated against, with the weights */
} Facets;

/* The values of X. */
void traces(const Facets* f, const double* X, double* restrict out) {
  EACH(facet, f->count) EACH(i, f->species) EACH(p, f->points) {
    const double* own = X + (f->cells[facet] * f->species + i) * f->size;
    double sum = 0;
    EACH(a, f->size) sum += own[a] * f->table[(facet * f->size + a) * f->points + p];
    *out++ = sum;
  }
}

/* Add the integrals of the values to `out` (row, species, height). */
void integrate(const Facets* f, const double* values, double* restrict out) {
  EACH(facet, f->count) EACH(i, f->species) EACH(m, f->height) {
    const double *own = values + (facet * f->species + i) * f->points, *test = f->tests + (facet * f->height + m) * f->points;
    double sum = 0;
    EACH(p, f->points) sum += own[p] * test[p];
    out[(f->rows[facet] * f->species + i) * f->height + m] += sum;
  }
}

/* The derivative of each facet's integrals in X, times `factor`, as (facet, i, height, j, b).
 * `slopes` (facet, i, j, point) is that of the values. */
void differentiate(const Facets* f, double factor, const double* slopes, double* restrict out) {
  const long N = f->species, P = f->points;
  EACH(facet, f->count) EACH(i, N) EACH(m, f->height) EACH(j, N) EACH(b, f->size) {
    const double *slope = slopes + ((facet * N + i) * N + j) * P, *test = f->tests + (facet * f->height + m) * P;
    double sum = 0;
    EACH(p, P) sum += slope[p] * test[p] * f->table[(facet * f->size + b) * P + p];
    *out++ = factor * sum;
  }
}
