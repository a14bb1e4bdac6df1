/* Integrals of a kernel's values over the owned cells, a pack at a time. packs.h explains packs and lanes.
 *
 * Coefficients and moments are (cell, species, basis function). On a box, the basis and the quadrature are products of
 * one-dimensional ones, so sums are taken axis by axis. A simplex counts as a single axis.
 */
#include "packs.h"
#include "rows.h"

typedef struct {
  long species;
  long dimension;
  long size;         /* the basis functions of a cell */
  long points;       /* its quadrature points */
  long axes;
  long axis_size;    /* the basis functions on one axis */
  long axis_points;  /* the points on one axis */
} Sizes;

typedef struct {
  const Sizes* sizes;
  long packs;
  const int* cells;      /* (pack, lane), and −1 for a lane that is left out */
  const double* table;   /* (function, point): the basis on one axis */
  const lanes* weights;  /* (pack, point) */
  lanes* work;
} Quadrature;

typedef struct {
  const double* slopes;  /* (direction, axis, function, point): the factors of −∂φ in the reference cell */
  long points;           /* the points of `frames`: 1 if all cells are affine */
  const lanes* frames;   /* (pack, point, l, k): the inverse Jacobian, from direction k to reference direction l */
} Gradients;

/* One library serves all small problems. For a large one, FIXED_SIZES lists the sizes. */
#ifdef FIXED_SIZES
#define SIZES_OF(quadrature) ((Sizes){FIXED_SIZES})
#undef SIZED
#define SIZED INLINE
#else
#define SIZES_OF(quadrature) (*(quadrature)->sizes)
#endif

/* Apply a `table` (rows × columns) along each of the last `axes` of `in`, which has `length` vectors in all.
 *
 * So `in` is (…, column of each axis), and the result is (row of each axis, …). It is in the work space from `spare`
 * on. Each axis has its table so many doubles `apart` from that of the axis before, and 0 lets them share one.
 */
SIZED lanes* on_axes(long axes, long rows, long columns, View table, long apart, long length, const lanes* in,
                     lanes* spare) {
  lanes* out = spare;
  /* Each sum is over the last axis, whose rows become the first. */
  UNROLLED(done, axes) {
    const long rest = length / columns;
    const View of_axis = {(const double*)table.data + (axes - 1 - done) * apart, table.row, table.column};
    length = rows * rest;
    out = TAKE(length);
    strips(1, rows, rest, columns, of_axis, (View){in, 1, columns}, SET, (View){out, rest, 1});
    in = out;
  }
  return out;
}

/* Sum `weighted` values (species, point) against the test functions whose factors are `tables` (axis, function, point).
 * The result is (basis function, species). `apart` and `spare` are as in `on_axes`. */
INLINE lanes* tested(Sizes s, const double* tables, long apart, const lanes* weighted, lanes* spare) {
  const View table = {tables, s.axis_points, 1};
  return on_axes(s.axes, s.axis_size, s.axis_points, table, apart, s.species * s.points, weighted, spare);
}

/* Add a pack's `sums` (basis function, species) to the moments of its cells. */
INLINE void add_to_moments(Sizes s, const int* cells, const lanes* sums, double* restrict moments) {
  EACH(lane, LANES) if (cells[lane] >= 0) EACH(i, s.species) {
    double* row = moments + (cells[lane] * s.species + i) * s.size;
#pragma GCC unroll 32
    EACH(a, s.size) row[a] += ((const double*)(sums + a * s.species + i))[lane];
  }
}

/* Put ∫ f φ into the `moments` of so many `cells`, and zeros for those that the quadrature leaves out.
 * The kernel gives f times the weights, from the weights. */
void put_moments(const Quadrature* q, const Kernel* kernel, const double* settings, long cells, double* moments) {
  const Sizes s = SIZES_OF(q);
  lanes* spare = q->work;
  lanes* f = TAKE(s.species * s.points);
  memset(moments, 0, sizeof(double) * cells * s.species * s.size);
  EACH(pack, q->packs) {
    run(kernel, settings, pack, s.points, 1, 1, (const lanes*[]){q->weights + pack * s.points, f});
    add_to_moments(s, q->cells + pack * LANES, tested(s, q->table, 0, f, spare), moments);
  }
}

/* Add −∫ F·∇φ to the moments. The kernel gives F (species, direction, point) from the values of X, and from the
 * `velocity` (pack, species, direction, point) unless that is null. */
void add_divergence(const Quadrature* q, const Gradients* g, const Kernel* kernel, const double* settings,
                    const double* X, const lanes* velocity, double* moments) {
  const Sizes s = SIZES_OF(q);
  const long N = s.species, D = s.dimension, P = s.points;
  const long table_length = s.axis_size * s.axis_points;
  lanes* spare = q->work;
  lanes* local = TAKE(s.size * N);  /* the pack's coefficients, and later its moments */
  lanes* by_species = TAKE(N * P);
  lanes* F = TAKE(N * D * P);
  lanes* reference_F = TAKE(D * N * P);
  EACH(pack, q->packs) {
    /* Gather the coefficients. A lane without a cell repeats the first. */
    const int* cells = q->cells + pack * LANES;
    const double* rows[LANES];
    EACH(lane, LANES) rows[lane] = X + cells[cells[lane] < 0 ? 0 : lane] * N * s.size;
    EACH(e, N * s.size) {
      lanes entry;
      UNROLLED(lane, LANES) entry[lane] = rows[lane][e];
      local[e] = entry;
    }

    /* Evaluate X at the points, and F from that. Without a velocity, F is the kernel's second array. */
    const View to_points = {q->table, 1, s.axis_points};
    const lanes* by_point = on_axes(s.axes, s.axis_points, s.axis_size, to_points, 0, N * s.size, local, spare);
    if (N > 1) EACH(i, N) EACH(p, P) by_species[i * P + p] = by_point[p * N + i];
    const lanes* arrays[] = {N > 1 ? by_species : by_point, velocity ? velocity + pack * N * D * P : F, F};
    run(kernel, settings, pack, P, velocity ? 2 : 1, 1, arrays);

    /* Weight F and map it to the reference cell, as (reference direction, species, point). */
    EACH(p, P) {
      const lanes* frame = g->frames + (pack * g->points + (g->points > 1 ? p : 0)) * D * D;
      const lanes weight = q->weights[pack * P + p];
      EACH(i, N) EACH(l, D) {
        lanes sum = frame[l * D] * F[i * D * P + p];
        for (long k = 1; k < D; ++k) sum += frame[l * D + k] * F[(i * D + k) * P + p];
        reference_F[(l * N + i) * P + p] = weight * sum;
      }
    }

    /* Test each of its components with −∂φ in that direction. */
    EACH(l, D) {
      const double* slopes = g->slopes + l * s.axes * table_length;
      const lanes* sums = tested(s, slopes, table_length, reference_F + l * N * P, spare);
      EACH(e, s.size * N) local[e] = l ? local[e] + sums[e] : sums[e];
    }
    add_to_moments(s, cells, local, moments);
  }
}

/* Add the integrals over `count` pieces of cells, each with so many `points`, to the moments of their `cells`.
 *
 * tests: (piece, point, basis function), the cell's basis.
 * weighted: (piece, species, point), the integrand times the weights.
 */
void add_pieces(const Sizes* s, long count, long points, const int* cells, const double* tests, const double* weighted,
                double* moments) {
  EACH(piece, count) EACH(i, s->species)
    combine(points, s->size, weighted + (piece * s->species + i) * points, tests + piece * points * s->size, ADD,
            moments + (cells[piece] * s->species + i) * s->size);
}

/* Add so many values to `out`. Unlike NumPy's, this call can be replayed. */
void add(long count, const double* values, double* restrict out) {
  EACH(e, count) out[e] += values[e];
}

/* Add the moments of rate · (P − its mean), for the polynomials P that have the moments U.
 *
 * rates: (cell, species).
 * shares: (cell, basis function), the moments of a constant over its first one.
 */
void add_decay(const Sizes* s, long cells, const double* rates, const double* shares, const double* U,
               double* restrict moments) {
  EACH(cell, cells) EACH(i, s->species) {
    const long row = cell * s->species + i;
    const long first = row * s->size;
    for (long a = 1; a < s->size; ++a)
      moments[first + a] += rates[row] * (U[first + a] - U[first] * shares[cell * s->size + a]);
  }
}
