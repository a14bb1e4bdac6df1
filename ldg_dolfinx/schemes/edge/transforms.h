/* Linear maps on the reference cell, for one polynomial in each lane.
 *
 * A polynomial has SIZE coefficients. It is evaluated at POINTS points in the cell, and at RIM points on its FACETS.
 * On a box, the basis and the points are products of LINE functions and LINE_POINTS points on each of D axes, and each
 * map is applied axis by axis. A simplex has dense matrices, and counts as a single axis.
 */
#include "../../physics/assembly/packs.h"

enum { FACET_POINTS = RIM / FACETS, TILE = 12 };

typedef struct {
  const double* table;    /* (function, point) on one axis */
  const double* slopes;   /* −∫ φ_a ∂φ_b: (a, b) on one axis of a box, and (direction, a, b) on a simplex */
  const double* on_rim;   /* the basis: (end, function) on one axis of a box, and (rim point, function) on a simplex */
  const double* normals;  /* (direction, rim point): the outward normal times the weight */
  const double* along_facets; /* (function, point) on one axis of a box's facets, which has FACET_LINE_POINTS */
} Reference;

INLINE long power(long base, long exponent) { return exponent == 0 ? 1 : exponent == 1 ? base : base * base; }

/* Multiply `in` (outer, column, inner) by a matrix of doubles, and put the product into `out` (outer, row, inner). */
INLINE void along(View matrix, long rows, long columns, long outer, long inner, const lanes* restrict in, enum Mode mode,
                  lanes* restrict out) {
  const double* restrict entries = matrix.data;
  EACH(o, outer) EACH(i, inner) UNROLLED(tile, (rows + TILE - 1) / TILE) {
    lanes sums[TILE];
#define ROWS_OF_TILE(r) _Pragma("GCC unroll 12") for (long r = tile * TILE; r < (tile + 1) * TILE; ++r) if (r < rows)
    ROWS_OF_TILE(r) sums[r % TILE] = entries[r * matrix.row] * in[o * columns * inner + i];
#if BOX
#pragma GCC unroll 8
#endif
    for (long c = 1; c < columns; ++c)
      ROWS_OF_TILE(r) sums[r % TILE] += entries[r * matrix.row + c * matrix.column] * in[(o * columns + c) * inner + i];
    ROWS_OF_TILE(r) {
      lanes* target = out + (o * rows + r) * inner + i;
      *target = mode == SET ? sums[r % TILE] : *target + sums[r % TILE];
    }
  }
}

/* The same matrix on each of the last `axes` axes of `count` arrays. */
INLINE void along_all(View matrix, long rows, long columns, long axes, long count, const lanes* in, lanes* out) {
  lanes first[POINTS + RIM], second[POINTS + RIM];
  along(matrix, rows, columns, count * power(columns, axes - 1), 1, in, SET, axes == 1 ? out : first);
  if (axes > 1) along(matrix, rows, columns, count * power(columns, axes - 2), rows, first, SET, axes == 2 ? out : second);
  if (axes > 2) along(matrix, rows, columns, count, rows * rows, second, SET, out);
}

#define TO_POINTS (View){r->table, 1, LINE_POINTS}, LINE_POINTS, LINE
#define FROM_POINTS (View){r->table, LINE_POINTS, 1}, LINE, LINE_POINTS
#define MAP static __attribute__((noinline)) void

MAP to_points(const Reference* r, const lanes* coefficients, lanes* values) {
  along_all(TO_POINTS, BOX ? D : 1, 1, coefficients, values);
}

/* The transpose: from weighted values to their sums against each basis function. */
MAP from_points(const Reference* r, const lanes* weighted, lanes* sums) {
  along_all(FROM_POINTS, BOX ? D : 1, 1, weighted, sums);
}

#if BOX

enum { FACET_SIZE = SIZE / LINE };
#define AXIS(k) power(LINE, k), power(LINE, D - 1 - (k))

/* The values on the two facets across axis k. */
INLINE void to_facets(const Reference* r, long k, const lanes* coefficients, lanes* values) {
  lanes ends[2 * FACET_SIZE];
  UNROLLED(end, 2) along((View){r->on_rim + end * LINE, 0, 1}, 1, LINE, AXIS(k), coefficients, SET, ends + end * FACET_SIZE);
  along_all((View){r->along_facets, 1, FACET_LINE_POINTS}, FACET_LINE_POINTS, LINE, D - 1, 2, ends, values);
}

/* Add its transpose. */
INLINE void from_facets(const Reference* r, long k, const lanes* weighted, lanes* sums) {
  lanes ends[2 * FACET_SIZE];
  along_all((View){r->along_facets, FACET_LINE_POINTS, 1}, LINE, FACET_LINE_POINTS, D - 1, 2, weighted, ends);
  UNROLLED(end, 2) along((View){r->on_rim + end * LINE, 1, 0}, LINE, 1, AXIS(k), ends + end * FACET_SIZE, ADD, sums);
}

MAP to_rim(const Reference* r, const lanes* coefficients, lanes* values) {
  UNROLLED(k, D) to_facets(r, k, coefficients, values + 2 * k * FACET_POINTS);
}

MAP add_from_rim(const Reference* r, const lanes* weighted, lanes* sums) {
  UNROLLED(k, D) from_facets(r, k, weighted + 2 * k * FACET_POINTS, sums);
}

/* The coefficients (direction, a) of −∇P plus the lifting of the `jumps` on the rim. */
MAP reference_gradient(const Reference* r, const lanes* P, const lanes* jumps, lanes* out) {
  UNROLLED(k, D) {
    const long first = 2 * k * FACET_POINTS;
    lanes weighted[2 * FACET_POINTS];
    EACH(p, 2 * FACET_POINTS) weighted[p] = r->normals[k * RIM + first + p] * jumps[first + p];
    along((View){r->slopes, LINE, 1}, LINE, LINE, AXIS(k), P, SET, out + k * SIZE);
    from_facets(r, k, weighted, out + k * SIZE);
  }
}

/* The transpose: −∫ q·∇φ, and q·n times the weights on the rim. */
MAP reference_divergence(const Reference* r, const lanes* Q, lanes* within, lanes* outflow) {
  UNROLLED(k, D) {
    const long first = 2 * k * FACET_POINTS;
    along((View){r->slopes, 1, LINE}, LINE, LINE, AXIS(k), Q + k * SIZE, k ? ADD : SET, within);
    to_facets(r, k, Q + k * SIZE, outflow + first);
    EACH(p, 2 * FACET_POINTS) outflow[first + p] *= r->normals[k * RIM + first + p];
  }
}

#else

MAP to_rim(const Reference* r, const lanes* coefficients, lanes* values) {
  along((View){r->on_rim, SIZE, 1}, RIM, SIZE, 1, 1, coefficients, SET, values);
}

MAP add_from_rim(const Reference* r, const lanes* weighted, lanes* sums) {
  along((View){r->on_rim, 1, SIZE}, SIZE, RIM, 1, 1, weighted, ADD, sums);
}

MAP reference_gradient(const Reference* r, const lanes* P, const lanes* jumps, lanes* out) {
  EACH(k, D) {
    lanes weighted[RIM];
    EACH(p, RIM) weighted[p] = r->normals[k * RIM + p] * jumps[p];
    along((View){r->slopes + k * SIZE * SIZE, SIZE, 1}, SIZE, SIZE, 1, 1, P, SET, out + k * SIZE);
    add_from_rim(r, weighted, out + k * SIZE);
  }
}

MAP reference_divergence(const Reference* r, const lanes* Q, lanes* within, lanes* outflow) {
  UNROLLED(k, D) {
    lanes component[RIM];
    along((View){r->slopes + k * SIZE * SIZE, 1, SIZE}, SIZE, SIZE, 1, 1, Q + k * SIZE, k ? ADD : SET, within);
    to_rim(r, Q + k * SIZE, component);
    EACH(p, RIM) outflow[p] = (k ? outflow[p] : ALL(0)) + r->normals[k * RIM + p] * component[p];
  }
}

#endif
