/* Integrals of a kernel's values over the owned cells, a pack at a time.
 *
 * Coefficients and moments are (cell, species, basis function). On a box, the basis and the points are products of
 * `line` functions and `line_points` points on each of its `axes`. A simplex counts as a single axis.
 */
#include "packs.h"
#include "rows.h"

typedef struct { long species, dimension, size, points, axes, line, line_points; } Sizes;

typedef struct {
  const Sizes* sizes;
  long packs;
  const int* cells;      /* (pack, lane), and −1 for a lane that is left out */
  const double* table;   /* (function, point) on one axis */
  const lanes* weights;  /* (pack, point) */
  lanes* work;
} Quadrature;

typedef struct {
  const double* slopes;  /* (direction, axis, function, point): the factors of −∂φ in the reference cell */
  long points;           /* of `frames`: 1 if all cells are affine */
  const lanes* frames;   /* (pack, point, l, k): from the direction k to the reference direction l */
} Gradients;

/* One library serves all small problems. For a large one, FIXED_SIZES lists the sizes. */
#ifdef FIXED_SIZES
#define SIZES const Sizes s = {FIXED_SIZES}
#undef SIZED
#define SIZED INLINE
#else
#define SIZES const Sizes s = *q->sizes
#endif

/* Apply a table (rows × columns) to each axis of `in`, which has this `length`. The axes' tables are `apart` by so
 * many entries. The result is in the work space from `spare` on. */
SIZED lanes* on_axes(long axes, long rows, long columns, View table, long apart, long length, const lanes* in,
                     lanes* spare) {
  lanes* out = spare;
  /* Each sum is over the last axis, whose rows become the first. */
  UNROLLED(done, axes) {
    const long rest = length / columns;
    const View own = {(const double*)table.data + (axes - 1 - done) * apart, table.row, table.column};
    out = TAKE(length = rows * rest);
    strips(1, rows, rest, columns, own, (View){in, 1, columns}, SET, (View){out, rest, 1});
    in = out;
  }
  return out;
}

/* The sums of `count` weighted functions against the tests whose factors are `tables`, as (basis function, count). */
#define TESTED(tables, apart, count, values) \
  on_axes(s.axes, s.line, s.line_points, (View){tables, s.line_points, 1}, apart, (count) * s.points, values, spare)

/* Add a pack's `sums` (basis function, species) to the moments of its cells. */
INLINE void add_to_moments(Sizes s, const int* cells, const lanes* sums, double* restrict moments) {
  EACH(l, LANES) if (cells[l] >= 0) EACH(i, s.species) {
    double* own = moments + (cells[l] * s.species + i) * s.size;
#pragma GCC unroll 32
    EACH(a, s.size) own[a] += ((const double*)(sums + a * s.species + i))[l];
  }
}

/* Put ∫ f φ into the `moments` of so many `cells`. The kernel gives f times the weights, from the weights. */
void put_moments(const Quadrature* q, const Kernel* kernel, const double* settings, long cells, double* moments) {
  SIZES;
  lanes *spare = q->work, *f = TAKE(s.species * s.points);
  memset(moments, 0, sizeof(double) * cells * s.species * s.size);
  EACH(pack, q->packs) {
    run(kernel, settings, pack, s.points, 1, 1, (const lanes*[]){q->weights + pack * s.points, f});
    add_to_moments(s, q->cells + pack * LANES, TESTED(q->table, 0, s.species, f), moments);
  }
}

/* Add −∫ F·∇φ to the moments. The kernel gives F (species, direction, point) from the values of X, and from the
 * `velocity` (pack, species, direction, point) if there is one. */
void add_divergence(const Quadrature* q, const Gradients* g, const Kernel* kernel, const double* settings,
                    const double* X, const lanes* velocity, double* moments) {
  SIZES;
  const long N = s.species, D = s.dimension, P = s.points, entries = s.line * s.line_points;
  lanes *spare = q->work, *own = TAKE(s.size * N), *values = TAKE(N * P), *F = TAKE(N * D * P), *pulled = TAKE(D * N * P);
  EACH(pack, q->packs) {
    const int* cells = q->cells + pack * LANES;
    const double* rows[LANES];
    EACH(l, LANES) rows[l] = X + cells[cells[l] < 0 ? 0 : l] * N * s.size;
    EACH(e, N * s.size) {
      lanes entry;
      UNROLLED(l, LANES) entry[l] = rows[l][e];
      own[e] = entry;
    }
    const lanes* found = on_axes(s.axes, s.line_points, s.line, (View){q->table, 1, s.line_points}, 0, N * s.size, own, spare);
    if (N > 1) EACH(i, N) EACH(p, P) values[i * P + p] = found[p * N + i];
    const lanes* arrays[] = {N > 1 ? values : found, velocity ? velocity + pack * N * D * P : F, F};
    run(kernel, settings, pack, P, velocity ? 2 : 1, 1, arrays);

    EACH(p, P) {
      const lanes *frame = g->frames + (pack * g->points + (g->points > 1) * p) * D * D, weight = q->weights[pack * P + p];
      EACH(i, N) EACH(l, D) {
        lanes sum = frame[l * D] * F[i * D * P + p];
        for (long k = 1; k < D; ++k) sum += frame[l * D + k] * F[(i * D + k) * P + p];
        pulled[(l * N + i) * P + p] = weight * sum;
      }
    }
    EACH(l, D) {
      const lanes* sums = TESTED(g->slopes + l * s.axes * entries, entries, N, pulled + l * N * P);
      EACH(e, s.size * N) own[e] = l ? own[e] + sums[e] : sums[e];
    }
    add_to_moments(s, cells, own, moments);
  }
}

/* Add the sums of `weighted` values (piece, species, point) against `tests` (piece, point, basis function) to the
 * moments of the pieces' `cells`. */
void add_pieces(const Sizes* s, long count, long points, const int* cells, const double* tests, const double* weighted,
                double* moments) {
  EACH(piece, count) EACH(i, s->species)
    combine(points, s->size, weighted + (piece * s->species + i) * points, tests + piece * points * s->size, ADD,
            moments + (cells[piece] * s->species + i) * s->size);
}

/* Add so many values to `out`. Unlike NumPy's, this call can be replayed. */
void add(long count, const double* values, double* restrict out) { EACH(e, count) out[e] += values[e]; }

/* For polynomials with the moments U, add those of their distance from their means, times `rates` (cell, species).
 * `shares` (cell, basis function) are the moments of a constant over its first one. */
void add_decay(const Sizes* s, long cells, const double* rates, const double* shares, const double* U,
               double* restrict moments) {
  EACH(cell, cells) EACH(i, s->species) {
    const long row = cell * s->species + i, first = row * s->size;
    for (long a = 1; a < s->size; ++a) moments[first + a] += rates[row] * (U[first + a] - U[first] * shares[cell * s->size + a]);
  }
}
