/* Reductions and combinations of arrays of the shape (cell, species, entry). NumPy is slow on such short axes. */
#include <math.h>

#define EACH(i, count) for (long i = 0; i < (count); ++i)

/* The largest −v and v of species i, in `width` running lanes. One value that is not finite makes both infinite. */
static inline __attribute__((always_inline)) void scan(
    const int width, long cells, long species, long length, long i, const double* v, double* below, double* above) {
  double low[8], high[8], zero[8] = {0};
  EACH(k, width) low[k] = INFINITY, high[k] = -INFINITY;
  for (long row = i; row < cells * species; row += species)
    for (long start = 0; start < length; start += width) {
      const double* some = v + row * length + (start + width > length ? length - width : start);
#pragma GCC unroll 1
      for (int k = 0; k < width; ++k) {
        low[k] = low[k] < some[k] ? low[k] : some[k];
        high[k] = high[k] > some[k] ? high[k] : some[k];
        zero[k] += 0 * some[k];
      }
    }
  *below = *above = -INFINITY;
  EACH(k, width) {
    *below = fmax(*below, zero[k] == 0 ? -low[k] : INFINITY);
    *above = fmax(*above, zero[k] == 0 ? high[k] : INFINITY);
  }
}

/* For each of `count` arrays, the largest −v, v and |v| of each species. `out` is (3, count, species). */
void extremes(long count, long cells, long species, long length, const double* v, double* out) {
  double *below = out, *above = out + count * species, *peak = above + count * species;
  EACH(k, count) EACH(i, species) {
    const double* own = v + k * cells * species * length;
    if (length >= 8) scan(8, cells, species, length, i, own, below, above);
    else scan(1, cells, species, length, i, own, below, above);
    *peak++ = fmax(0, fmax(*below++, *above++));
  }
}

/* For each of `count` arrays, each species' Σ weight · v², with `weights` as (cell, species). `out` is (count, species). */
void squares(long count, long cells, long species, long length, const double* v, const double* weights, double* out) {
  EACH(k, count) {
    EACH(i, species) out[k * species + i] = 0;
    EACH(cell, cells) EACH(i, species) {
      double sum = 0;
      EACH(a, length) sum += v[a] * v[a];
      out[k * species + i] += weights[cell * species + i] * sum, v += length;
    }
  }
}

/* `out` (row, entry) gets the sums of the first `count` arrays, with each row of `weights` (row, count). */
void combine(long rows, long count, long length, const double* weights, double* restrict out, const double** arrays) {
  EACH(row, rows) {
    EACH(e, length) out[e] = 0;
    EACH(k, count) {
      const double weight = *weights++, *values = arrays[k];
      if (weight) EACH(e, length) out[e] += weight * values[e];
    }
    out += length;
  }
}

/* `out` (cell, species, b) gets each species' `values` (cell, species, a) times its cell's matrix (cell, a, b). */
static inline __attribute__((always_inline)) void by_matrices(const long rows, const long columns, long cells, long species,
                                                              const double* values, const double* matrices, double* restrict out) {
  EACH(cell, cells) EACH(i, species) {
    double sums[columns];
    EACH(b, columns) sums[b] = 0;
    EACH(a, rows) EACH(b, columns) sums[b] += values[a] * matrices[(cell * rows + a) * columns + b];
    EACH(b, columns) *out++ = sums[b];
    values += rows;
  }
}

/* The same, with code of its own for the default triangle. */
void multiply(long cells, long species, long rows, long columns, const double* values, const double* matrices, double* out) {
  if (rows == 6 && columns == 6) by_matrices(6, 6, cells, species, values, matrices, out);
  else if (columns == 1) by_matrices(rows, 1, cells, species, values, matrices, out);
  else by_matrices(rows, columns, cells, species, values, matrices, out);
}
