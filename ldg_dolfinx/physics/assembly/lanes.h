/* Dense linear algebra on a pack of LANES cells at once, with one cell in each lane of a vector.
 *
 * Each entry of a matrix is such a vector, of the type `lanes`. So the code reads as if it were for a single cell.
 */
#include <stdlib.h>
#include <string.h>

#define INLINE static inline __attribute__((always_inline))

/* For a routine whose loops depend on the problem's sizes. It is inlined if those are FIXED, and so known. */
#ifdef FIXED
#define SIZED INLINE
#else
#define SIZED static __attribute__((noinline))
#endif

#define EACH(i, count) for (long i = 0; i < (count); ++i)
#define UNROLLED(i, count) _Pragma("GCC unroll 8") EACH(i, count)

typedef double lanes __attribute__((vector_size(8 * LANES), aligned(8)));
/* The result of comparing two vectors: in each lane, all bits are set or none. */
typedef long long mask __attribute__((vector_size(8 * LANES), aligned(8)));

/* By lane, `yes` where a comparison holds and `no` elsewhere. Compilers make poor code of a loop over the lanes. */
#define WHERE(test, yes, no) ((lanes)(((mask)(test) & (mask)(yes)) | (~(mask)(test) & (mask)(no))))

/* The vector that has this value in all lanes. */
#define ALL(value) ((lanes){0} + (value))

/* Return |x|, by clearing the sign bits. */
INLINE lanes magnitude(lanes x) { return (lanes)((mask)x & 0x7fffffffffffffffLL); }

/* Return the larger value in each lane. A NaN in x wins. */
INLINE lanes larger(lanes x, lanes y) { return WHERE(x <= y, y, x); }

/* A matrix whose entry (i, j) is data[i · row + j · column]. Exchanging the two distances transposes it. */
typedef struct {
  const void* data;
  long row, column;
} View;

/* What a routine does with its result: subtract it from the target, put it there, or add it. */
enum Mode { SUBTRACT = -1, SET, ADD };

/* The size of the tile of a product that the vector registers can hold. */
#if defined(__AVX512F__)
enum { ROWS = 5, COLUMNS = 4 };
#else
enum { ROWS = 6, COLUMNS = 2 };
#endif

/* Compute the first `width` columns of the product of A (m × k) and B, for C. The width is at most COLUMNS.
 * A is `shared` if it holds doubles that all lanes use, and not vectors. */
INLINE void strip(int shared, int width, long m, long k, View A, View B, enum Mode mode, View C) {
  for (long first = 0; first < m; first += ROWS) {
    lanes sum[ROWS][COLUMNS] = {0};
    /* Beyond the end of A, the tile repeats its first row. Those sums are not stored. */
    long rows[ROWS];
    UNROLLED(i, ROWS) rows[i] = (first + i < m ? first + i : first) * A.row;
    EACH(l, k) UNROLLED(i, ROWS) UNROLLED(j, width) {
      const long a = rows[i] + l * A.column;
      const lanes b = ((const lanes*)B.data)[l * B.row + j * B.column];
      sum[i][j] += shared ? ((const double*)A.data)[a] * b : ((const lanes*)A.data)[a] * b;
    }
    UNROLLED(i, ROWS) if (first + i < m) UNROLLED(j, width) {
      lanes* c = (lanes*)C.data + (first + i) * C.row + j * C.column;
      *c = mode == SET ? sum[i][j] : *c + (double)mode * sum[i][j];
    }
  }
}

/* Compute all n columns of that product. Each strip has a constant width, so that its loops can be unrolled. */
INLINE void strips(int shared, long m, long n, long k, View A, View B, enum Mode mode, View C) {
  for (long width; n; n -= width) {
    if (n >= COLUMNS) {
      width = COLUMNS;
      strip(shared, COLUMNS, m, k, A, B, mode, C);
    } else if (n >= 2) {
      width = 2;
      strip(shared, 2, m, k, A, B, mode, C);
    } else {
      width = 1;
      strip(shared, 1, m, k, A, B, mode, C);
    }
    B.data = (const lanes*)B.data + width * B.column;
    C.data = (const lanes*)C.data + width * C.column;
  }
}

/* Compute the product of A (m × k) and B (k × n), and put it into C as the `mode` says. */
SIZED void product(long m, long n, long k, View A, View B, enum Mode mode, View C) {
  strips(0, m, n, k, A, B, mode, C);
}

/* Multiply each row of `in` (count, k) by a table (m × k) of doubles that all cells share, for `out` (count, m). */
SIZED void tabulate(long m, long k, View table, long count, const lanes* in, lanes* out) {
  strips(1, m, count, k, table, (View){in, 1, k}, SET, (View){out, 1, m});
}

/* Solve n linear equations in place, by Gaussian elimination in blocks of ROWS rows.
 *
 * M is (n, width). Its first n columns are the matrix, which is overwritten by its factors. The other columns are the
 * right sides, which become the solutions. The matrices are positive definite under (H2a), so there is no pivoting.
 */
SIZED void solve(long n, long width, lanes* M) {
#define AT(row, column) (View){M + (row) * width + (column), width, 1}
  /* Factorise as LU, where U has a unit diagonal. The right sides are treated as further columns of U. */
  for (long top = 0; top < n; top += ROWS) {
    const long end = top + ROWS < n ? top + ROWS : n;
    /* Subtract what the earlier blocks add to this block's columns of L, and to its rows of U. */
    product(n - top, end - top, top, AT(top, 0), AT(0, top), SUBTRACT, AT(top, top));
    product(end - top, width - end, top, AT(top, 0), AT(0, end), SUBTRACT, AT(top, end));
    /* Eliminate within the block. In the rows below it, only the block's own columns change. */
    for (long row = top; row < n; ++row) {
      lanes* target = M + row * width;
      const long last = row < end ? width : end;
      for (long above = top; above < row && above < end; ++above) {
        const lanes factor = target[above];
        const lanes* source = M + above * width;
        for (long column = above + 1; column < last; ++column) target[column] -= factor * source[column];
      }
      if (row >= end) continue;
      const lanes inverse = 1 / target[row];
      for (long column = row + 1; column < width; ++column) target[column] *= inverse;
    }
  }
  /* Substitute backwards through U. */
  for (long end = n; end > 0; end -= ROWS) {
    const long top = end > ROWS ? end - ROWS : 0;
    product(end - top, width - n, n - end, AT(top, end), AT(end, n), SUBTRACT, AT(top, n));
    for (long row = end - 2; row >= top; --row)
      for (long below = row + 1; below < end; ++below)
        for (long k = n; k < width; ++k) M[row * width + k] -= M[row * width + below] * M[below * width + k];
  }
#undef AT
}

/* Return whether any lane of so many vectors is not zero. */
INLINE int any_of(long count, const lanes* values) {
  mask some = {0};
  EACH(i, count) some |= (mask)(values[i] != 0);
  long any = 0;
  UNROLLED(lane, LANES) any |= some[lane];
  return any != 0;
}

/* Fill each lane of `out` (length) with its row of `source` (row, length). A negative row gives zeros. */
SIZED void gather(long length, const double* source, const int* rows, lanes* out) {
  EACH(lane, LANES) {
    if (rows[lane] < 0) EACH(i, length) out[i][lane] = 0;
    else EACH(i, length) out[i][lane] = source[rows[lane] * length + i];
  }
}

/* Add each lane of `in` (length) to its row of `target` (row, length), unless that row is negative. */
SIZED void scatter_add(long length, const lanes* in, const int* rows, double* target) {
  EACH(lane, LANES) if (rows[lane] >= 0) EACH(i, length) target[rows[lane] * length + i] += in[i][lane];
}
