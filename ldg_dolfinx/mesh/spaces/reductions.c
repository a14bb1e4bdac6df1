/* Reductions, combinations and small products of arrays of the shape (cell, species, entry).
 *
 * NumPy is slow on such short axes. reductions.py calls these routines. `length` is the number of entries.
 */
#include <math.h>

#define EACH(i, count) for (long i = 0; i < (count); ++i)
#define INLINE static inline __attribute__((always_inline))

/* The entries that are scanned at once, in rows that have at least so many. */
enum { WIDE_SCAN = 8 };
/* The basis functions of a triangle at the default degree 2. */
enum { DEFAULT_TRIANGLE = 6 };

/* Find the largest −v and the largest v of species i, and put them into `below` and `above`.
 *
 * `values` is (cell, species, entry). The entries are taken `width` at a time, each with running extremes of its own,
 * and `width` must not exceed `length`. One value that is not finite makes both results infinite. */
INLINE void scan(const int width, long cells, long species, long length, long i, const double* values,
                 double* below, double* above) {
  double lowest[WIDE_SCAN];
  double highest[WIDE_SCAN];
  double nan_unless_finite[WIDE_SCAN] = {0};  /* sums of 0 · v */
  EACH(k, width) {
    lowest[k] = INFINITY;
    highest[k] = -INFINITY;
  }
  for (long row = i; row < cells * species; row += species)
    for (long start = 0; start < length; start += width) {
      /* The last chunk of a row ends with the row, so it may overlap the one before. */
      const double* chunk = values + row * length + (start + width > length ? length - width : start);
#pragma GCC unroll 1
      for (int k = 0; k < width; ++k) {
        lowest[k] = lowest[k] < chunk[k] ? lowest[k] : chunk[k];
        highest[k] = highest[k] > chunk[k] ? highest[k] : chunk[k];
        nan_unless_finite[k] += 0 * chunk[k];
      }
    }
  *below = -INFINITY;
  *above = -INFINITY;
  EACH(k, width) {
    const int is_finite = nan_unless_finite[k] == 0;
    *below = fmax(*below, is_finite ? -lowest[k] : INFINITY);
    *above = fmax(*above, is_finite ? highest[k] : INFINITY);
  }
}

/* Find each species' largest −v, largest v and largest |v| in each of `count` arrays.
 *
 * `values` is (array, cell, species, entry). `out` is (3, array, species), with the three results in that order. */
void extremes(long count, long cells, long species, long length, const double* values, double* out) {
  double* below = out;
  double* above = below + count * species;
  double* peak = above + count * species;
  EACH(k, count) EACH(i, species) {
    const double* array = values + k * cells * species * length;
    const long at = k * species + i;
    if (length >= WIDE_SCAN) scan(WIDE_SCAN, cells, species, length, i, array, below + at, above + at);
    else scan(1, cells, species, length, i, array, below + at, above + at);
    peak[at] = fmax(0, fmax(below[at], above[at]));
  }
}

/* Compute each species' Σ weight · v², over the cells and the entries, in each of `count` arrays.
 *
 * `values` is (array, cell, species, entry), `weights` is (cell, species), and `out` is (array, species). */
void squares(long count, long cells, long species, long length, const double* values, const double* weights,
             double* out) {
  EACH(k, count) {
    EACH(i, species) out[k * species + i] = 0;
    EACH(cell, cells) EACH(i, species) {
      double sum = 0;
      EACH(entry, length) sum += values[entry] * values[entry];
      out[k * species + i] += weights[cell * species + i] * sum;
      values += length;
    }
  }
}

/* Compute one linear combination of the first `count` of the `arrays` for each row of `weights`.
 *
 * Each array has `length` entries in all. `weights` is (row, array), and `out` is (row, entry). An array whose weight
 * is 0 is not read. */
void combine(long rows, long count, long length, const double* weights, double* restrict out, const double** arrays) {
  EACH(row, rows) {
    EACH(entry, length) out[entry] = 0;
    EACH(k, count) {
      const double weight = weights[row * count + k];
      const double* values = arrays[k];
      if (weight) EACH(entry, length) out[entry] += weight * values[entry];
    }
    out += length;
  }
}

/* Do the work of `multiply`. It is inlined, so that the compiler can use sizes that are constants. */
INLINE void multiply_with_sizes(const long rows, const long columns, long cells, long species, const double* values,
                                const double* matrices, double* restrict out) {
  EACH(cell, cells) EACH(i, species) {
    double sums[columns];
    EACH(b, columns) sums[b] = 0;
    EACH(a, rows) EACH(b, columns) sums[b] += values[a] * matrices[(cell * rows + a) * columns + b];
    EACH(b, columns) out[b] = sums[b];
    values += rows;
    out += columns;
  }
}

/* Multiply each species' row of `values` by its cell's matrix, which has `rows` rows a and `columns` columns b.
 *
 * `values` is (cell, species, a), `matrices` is (cell, a, b), and `out` is (cell, species, b). The default triangle
 * and a single column have code of their own. */
void multiply(long cells, long species, long rows, long columns, const double* values, const double* matrices,
              double* out) {
  if (rows == DEFAULT_TRIANGLE && columns == DEFAULT_TRIANGLE)
    multiply_with_sizes(DEFAULT_TRIANGLE, DEFAULT_TRIANGLE, cells, species, values, matrices, out);
  else if (columns == 1)
    multiply_with_sizes(rows, 1, cells, species, values, matrices, out);
  else
    multiply_with_sizes(rows, columns, cells, species, values, matrices, out);
}
