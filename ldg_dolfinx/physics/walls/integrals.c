/* Integrals over boundary facets of values times test functions, with their transposes and their derivatives.
 *
 * Values at the points are (facet, species, point). The coordinates X are (cell, species, basis function). */
#include "../assembly/rows.h"

#define EACH(i, count) for (long i = 0; i < (count); ++i)

/* The last but one argument of `combine`: whether it overwrites its result, or adds to it. */
enum { OVERWRITE = 0, ADD = 1 };

typedef struct {
  long facets;
  long species;
  long size;            /* the number of basis functions in a cell */
  long points;          /* the number of quadrature points on a facet */
  const int* cells;     /* (facet): the cell that it belongs to */
  const double* table;  /* (facet, basis function, point): the basis of that cell */
  long height;          /* the number of test functions */
  const int* rows;      /* (facet): the row of the result to which its integrals are added */
  const double* tests;  /* (facet, point, test): the test functions, times the weights */
} FacetRule;

/* Put zeros into so many entries. Unlike NumPy's, this call can be replayed. */
void put_zeros(long count, double* out) {
  EACH(entry, count) out[entry] = 0;
}

/* Put the values of X at the points into `out` (facet, species, point). */
void traces(const FacetRule* rule, const double* X, double* restrict out) {
  const long N = rule->species;
  const long size = rule->size;
  const long points = rule->points;
  EACH(facet, rule->facets) EACH(i, N) {
    const double* coefficients = X + (rule->cells[facet] * N + i) * size;
    const double* table = rule->table + facet * size * points;
    combine(size, points, coefficients, table, OVERWRITE, out + (facet * N + i) * points);
  }
}

/* Add the integrals of the `values` (facet, species, point) times the tests to `out` (row, species, test). */
void integrate(const FacetRule* rule, const double* values, double* restrict out) {
  const long N = rule->species;
  const long height = rule->height;
  const long points = rule->points;
  EACH(facet, rule->facets) EACH(i, N) {
    const double* on_facet = values + (facet * N + i) * points;
    const double* tests = rule->tests + facet * points * height;
    combine(points, height, on_facet, tests, ADD, out + (rule->rows[facet] * N + i) * height);
  }
}

static inline double dot(long length, const double* x, const double* y) {
  double sum = 0;
  EACH(k, length) sum += x[k] * y[k];
  return sum;
}

/* Apply the transpose of `traces` followed by `integrate` to Q (row, species, test), multiply by the
 * `factors` (species), and subtract the result from `out` (cell, species, basis function). */
void subtract_transposed(const FacetRule* rule, const double* factors, const double* Q, double* restrict out) {
  const long points = rule->points;
  double values[points];
  EACH(facet, rule->facets) EACH(i, rule->species) {
    if (!factors[i]) continue;
    const double* coefficients = Q + (rule->rows[facet] * rule->species + i) * rule->height;
    EACH(p, points) {
      const double* tests = rule->tests + (facet * points + p) * rule->height;
      values[p] = dot(rule->height, coefficients, tests);
    }
    double* moments = out + (rule->cells[facet] * rule->species + i) * rule->size;
    EACH(a, rule->size) {
      const double* function = rule->table + (facet * rule->size + a) * points;
      moments[a] -= factors[i] * dot(points, values, function);
    }
  }
}

/* Put the derivative in X of each facet's integrals, times `factor`, into `out` (facet, i, test, j, basis function).
 * The `slopes` (facet, i, j, point) are the derivatives of the value of species i in the coordinate of species j. */
void differentiate(const FacetRule* rule, double factor, const double* slopes, double* restrict out) {
  const long N = rule->species;
  const long points = rule->points;
  EACH(facet, rule->facets) EACH(i, N) EACH(m, rule->height) EACH(j, N) EACH(b, rule->size) {
    const double* slope = slopes + ((facet * N + i) * N + j) * points;
    const double* test = rule->tests + facet * points * rule->height + m;
    const double* function = rule->table + (facet * rule->size + b) * points;
    double sum = 0;
    EACH(p, points) sum += slope[p] * test[p * rule->height] * function[p];
    *out++ = factor * sum;
  }
}
