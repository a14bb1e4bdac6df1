/* Linear maps on the reference cell, for one polynomial in each lane: values, moments, the gradient and the divergence.
 *
 * A polynomial has SIZE coefficients. It is evaluated at POINTS points in the cell, and at RIM points on its FACETS.
 * On a BOX, the basis and the points are products of LINE functions and LINE_POINTS points on each of D axes, and each
 * map is applied axis by axis (sum factorisation). A simplex has dense matrices, and counts as a single axis.
 *
 * Both kinds of cell have these maps, each of which takes the `Reference` first:
 *
 *   to_points(coefficients, values)            puts a polynomial's values at the POINTS into `values`.
 *   from_points(weighted, sums)                is its transpose: it sums weighted values against each basis function.
 *   to_rim(coefficients, values)               puts the values at the RIM points into `values`.
 *   add_from_rim(weighted, sums)               adds its transpose to `sums`.
 *   reference_gradient(P, jumps, out)          puts −∇P plus the lifting of `jumps` (rim point) into `out`
 *                                              (direction, a).
 *   reference_divergence(Q, within, outflow)   is its transpose. From the moments Q (direction, a) of q, it puts
 *                                              −∫ q·∇φ into `within` (a), and q·n times the weights into `outflow`
 *                                              (rim point).
 */
#include "../../physics/assembly/packs.h"

enum { FACET_POINTS = RIM / FACETS };

typedef struct {
  const double* table;        /* (function, point) on one axis */
  const double* slopes;       /* −∫ φ_a ∂φ_b: (a, b) on one axis of a box, and (direction, a, b) on a simplex */
  const double* on_rim;       /* the basis: (end, function) on one axis of a box, (rim point, function) on a simplex */
  const double* normals;      /* (direction, rim point): the outward normal times the weight */
  const double* facet_table;  /* (function, point) on one axis of a box's facets, which has FACET_LINE_POINTS */
} Reference;

#define NOT_INLINED static __attribute__((noinline))

/* So many rows of a product are summed at once. */
enum { TILE = 12 };

/* Loop over those rows of a tile that a matrix of so many `rows` has. The pragma's number is TILE. */
#define EACH_ROW_OF_TILE(row, tile, rows) \
  _Pragma("GCC unroll 12") for (long row = (tile) * TILE; row < ((tile) + 1) * TILE; ++row) if (row < (rows))

/* Return the base to the power 0, 1 or 2. */
INLINE long small_power(long base, long exponent) {
  if (exponent == 0) return 1;
  return exponent == 1 ? base : base * base;
}

/* Multiply the middle index of `in` (outer, column, inner) by a matrix of doubles, with so many rows and columns.
 *
 * The `mode` says whether to SET `out` (outer, row, inner) to the product, or to ADD that to it.
 */
INLINE void apply_matrix(View matrix, long rows, long columns, long outer, long inner, const lanes* restrict in,
                         enum Mode mode, lanes* restrict out) {
  const double* restrict entries = matrix.data;
  EACH(o, outer) EACH(i, inner) UNROLLED(tile, (rows + TILE - 1) / TILE) {
    lanes sums[TILE];
    EACH_ROW_OF_TILE(r, tile, rows) sums[r % TILE] = entries[r * matrix.row] * in[o * columns * inner + i];
#if BOX
#pragma GCC unroll 8
#endif
    for (long c = 1; c < columns; ++c) {
      EACH_ROW_OF_TILE(r, tile, rows) {
        sums[r % TILE] += entries[r * matrix.row + c * matrix.column] * in[(o * columns + c) * inner + i];
      }
    }
    EACH_ROW_OF_TILE(r, tile, rows) {
      lanes* target = out + (o * rows + r) * inner + i;
      *target = mode == SET ? sums[r % TILE] : *target + sums[r % TILE];
    }
  }
}

/* Apply the same matrix along each axis of `count` arrays, which have up to three `axes`. The last axis is first. */
INLINE void apply_on_all_axes(View matrix, long rows, long columns, long axes, long count, const lanes* in,
                              lanes* out) {
  lanes after_one[POINTS + RIM], after_two[POINTS + RIM];
  apply_matrix(matrix, rows, columns, count * small_power(columns, axes - 1), 1, in, SET, axes == 1 ? out : after_one);
  if (axes > 1) {
    const long outer = count * small_power(columns, axes - 2);
    apply_matrix(matrix, rows, columns, outer, rows, after_one, SET, axes == 2 ? out : after_two);
  }
  if (axes > 2) apply_matrix(matrix, rows, columns, count, rows * rows, after_two, SET, out);
}

NOT_INLINED void to_points(const Reference* reference, const lanes* coefficients, lanes* values) {
  const View by_point = {reference->table, 1, LINE_POINTS};
  apply_on_all_axes(by_point, LINE_POINTS, LINE, BOX ? D : 1, 1, coefficients, values);
}

NOT_INLINED void from_points(const Reference* reference, const lanes* weighted, lanes* sums) {
  const View by_function = {reference->table, LINE_POINTS, 1};
  apply_on_all_axes(by_function, LINE, LINE_POINTS, BOX ? D : 1, 1, weighted, sums);
}

#if BOX

/* The number of coefficients of a polynomial on a facet. */
enum { FACET_SIZE = SIZE / LINE };

/* Apply a matrix along axis k of an array that has LINE entries on each of its other axes. */
INLINE void apply_on_axis(View matrix, long rows, long columns, long k, const lanes* in, enum Mode mode, lanes* out) {
  apply_matrix(matrix, rows, columns, small_power(LINE, k), small_power(LINE, D - 1 - k), in, mode, out);
}

/* Put a polynomial's values on the two facets across axis k into `values` (end, point). */
INLINE void to_facets(const Reference* reference, long k, const lanes* coefficients, lanes* values) {
  lanes at_ends[2 * FACET_SIZE];
  UNROLLED(end, 2) {
    const View basis_at_end = {reference->on_rim + end * LINE, 0, 1};
    apply_on_axis(basis_at_end, 1, LINE, k, coefficients, SET, at_ends + end * FACET_SIZE);
  }
  const View by_point = {reference->facet_table, 1, FACET_LINE_POINTS};
  apply_on_all_axes(by_point, FACET_LINE_POINTS, LINE, D - 1, 2, at_ends, values);
}

/* Add the transpose of `to_facets` to `sums`. */
INLINE void add_from_facets(const Reference* reference, long k, const lanes* weighted, lanes* sums) {
  lanes at_ends[2 * FACET_SIZE];
  const View by_function = {reference->facet_table, FACET_LINE_POINTS, 1};
  apply_on_all_axes(by_function, LINE, FACET_LINE_POINTS, D - 1, 2, weighted, at_ends);
  UNROLLED(end, 2) {
    const View basis_at_end = {reference->on_rim + end * LINE, 1, 0};
    apply_on_axis(basis_at_end, LINE, 1, k, at_ends + end * FACET_SIZE, ADD, sums);
  }
}

NOT_INLINED void to_rim(const Reference* reference, const lanes* coefficients, lanes* values) {
  UNROLLED(k, D) to_facets(reference, k, coefficients, values + 2 * k * FACET_POINTS);
}

NOT_INLINED void add_from_rim(const Reference* reference, const lanes* weighted, lanes* sums) {
  UNROLLED(k, D) add_from_facets(reference, k, weighted + 2 * k * FACET_POINTS, sums);
}

/* Only the two facets across axis k have a normal with a component k. Their rim points begin at `first`. */
NOT_INLINED void reference_gradient(const Reference* reference, const lanes* P, const lanes* jumps, lanes* out) {
  UNROLLED(k, D) {
    const long first = 2 * k * FACET_POINTS;
    lanes weighted[2 * FACET_POINTS];
    EACH(p, 2 * FACET_POINTS) weighted[p] = reference->normals[k * RIM + first + p] * jumps[first + p];
    const View slopes = {reference->slopes, LINE, 1};
    apply_on_axis(slopes, LINE, LINE, k, P, SET, out + k * SIZE);
    add_from_facets(reference, k, weighted, out + k * SIZE);
  }
}

NOT_INLINED void reference_divergence(const Reference* reference, const lanes* Q, lanes* within, lanes* outflow) {
  UNROLLED(k, D) {
    const long first = 2 * k * FACET_POINTS;
    const View transposed_slopes = {reference->slopes, 1, LINE};
    apply_on_axis(transposed_slopes, LINE, LINE, k, Q + k * SIZE, k ? ADD : SET, within);
    to_facets(reference, k, Q + k * SIZE, outflow + first);
    EACH(p, 2 * FACET_POINTS) outflow[first + p] *= reference->normals[k * RIM + first + p];
  }
}

#else  /* a simplex */

NOT_INLINED void to_rim(const Reference* reference, const lanes* coefficients, lanes* values) {
  const View by_point = {reference->on_rim, SIZE, 1};
  apply_matrix(by_point, RIM, SIZE, 1, 1, coefficients, SET, values);
}

NOT_INLINED void add_from_rim(const Reference* reference, const lanes* weighted, lanes* sums) {
  const View by_function = {reference->on_rim, 1, SIZE};
  apply_matrix(by_function, SIZE, RIM, 1, 1, weighted, ADD, sums);
}

NOT_INLINED void reference_gradient(const Reference* reference, const lanes* P, const lanes* jumps, lanes* out) {
  EACH(k, D) {
    lanes weighted[RIM];
    EACH(p, RIM) weighted[p] = reference->normals[k * RIM + p] * jumps[p];
    const View slopes = {reference->slopes + k * SIZE * SIZE, SIZE, 1};
    apply_matrix(slopes, SIZE, SIZE, 1, 1, P, SET, out + k * SIZE);
    add_from_rim(reference, weighted, out + k * SIZE);
  }
}

NOT_INLINED void reference_divergence(const Reference* reference, const lanes* Q, lanes* within, lanes* outflow) {
  UNROLLED(k, D) {
    const View transposed_slopes = {reference->slopes + k * SIZE * SIZE, 1, SIZE};
    apply_matrix(transposed_slopes, SIZE, SIZE, 1, 1, Q + k * SIZE, k ? ADD : SET, within);
    lanes component[RIM];
    to_rim(reference, Q + k * SIZE, component);
    EACH(p, RIM) outflow[p] = (k ? outflow[p] : ALL(0)) + reference->normals[k * RIM + p] * component[p];
  }
}

#endif
