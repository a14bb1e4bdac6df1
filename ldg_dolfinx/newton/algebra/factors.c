/* LU factors of a sparse matrix of dense B × B blocks, in the precision REAL, and solves with them.
 *
 * B and REAL are macros, which elimination.py sets. Each block is stored by columns, as in PETSc. An "entry" is one
 * block of the factors' pattern, and fill outside that pattern is dropped. A row holds its blocks of L, the inverse of
 * its pivot, and its blocks of U, whose diagonal is the identity.
 *
 * The last rows and columns may be a dense corner that another rank has too. That is not factorised: it gets this
 * rank's share of the Schur complement, with half of the matrix's own entries.
 */
#include <math.h>
#include <string.h>
#if defined(__SSE2__)
#include <xmmintrin.h>
#endif

#define EACH(i, count) for (long i = 0; i < (count); ++i)
#define UNROLLED(i, count) _Pragma("GCC unroll 16") EACH(i, count)

/* The size of a vector, and the number of vector registers that a product may fill with its sums. */
#if defined(__AVX512F__)
enum { VECTOR_BYTES = 64, REGISTERS = 24 };
#else
enum { VECTOR_BYTES = 32, REGISTERS = 12 };
#endif

/* In the work space, each column of a block is padded to whole vectors. */
enum {
  REALS_PER_VECTOR = VECTOR_BYTES / sizeof(REAL),
  VECTORS_PER_COLUMN = (B + REALS_PER_VECTOR - 1) / REALS_PER_VECTOR,
  PADDED_COLUMN = VECTORS_PER_COLUMN * REALS_PER_VECTOR
};

/* A product of blocks is summed in tiles of equal size that fit the registers, and are at most four vectors high. */
enum {
  TILES_DOWN = (VECTORS_PER_COLUMN + 3) / 4,
  TILE_HEIGHT = (VECTORS_PER_COLUMN + TILES_DOWN - 1) / TILES_DOWN, /* in vectors */
  TILES_ACROSS = (B * TILE_HEIGHT + REGISTERS - 1) / REGISTERS,
  TILE_WIDTH = (B + TILES_ACROSS - 1) / TILES_ACROSS /* in columns */
};

/* A solve sums in double precision, whatever REAL is. */
enum {
  DOUBLES_PER_VECTOR = VECTOR_BYTES / 8,
  SUMS_PER_COLUMN = (B + DOUBLES_PER_VECTOR - 1) / DOUBLES_PER_VECTOR
};

enum { CACHE_LINE = 64, PREFETCH_DISTANCE = 4096 }; /* in bytes */
enum { FLUSH_SUBNORMALS = 0x8040 };                 /* the bits "flush to zero" and "denormals are zero" of MXCSR */

typedef REAL vector __attribute__((vector_size(VECTOR_BYTES), aligned(sizeof(REAL))));
typedef double doubles __attribute__((vector_size(VECTOR_BYTES), aligned(8)));
/* As many numbers of the factors as `doubles` has. */
typedef REAL narrow __attribute__((vector_size(DOUBLES_PER_VECTOR * sizeof(REAL)), aligned(sizeof(REAL))));
/* A block in the work space, as (column, row). */
typedef REAL Padded[B][PADDED_COLUMN];

/* Rows and columns are those of blocks, counted in the order of elimination. */
typedef struct {
  long rows;
  long first_of_corner; /* the corner's first row, which is `rows` if there is no corner */
  const int* order;     /* (row): its number in the matrix */
  const int* starts;    /* (row, and one more): its first entry */
  const int* pivots;    /* (row): its diagonal entry */
  const int* columns;   /* (entry) */
  const int* places;    /* (entry): its place in `blocks`. A solve waits for memory, so it reads them in turn. */
  REAL* blocks;         /* (place, column, row), and a spare vector, since vectors read past the end of a column */
  double* magnitudes;   /* (entry): its block's largest, or 1 for a pivot and in the corner. If 0, it is never read. */
} Factors;

/* A product that is smaller than this share of the row's least diagonal entry is not formed. That spares all fill
 * where cells are empty, and most of it in short steps. */
static const double SMALLEST_PRODUCT = sizeof(REAL) == 4 ? 1e-9 : 1e-18;

/* The largest magnitude in a block, which is infinite if the block holds a NaN. */
static double largest(Padded A) {
  REAL largest_in_row[PADDED_COLUMN] = {0};
  REAL zero_if_finite[PADDED_COLUMN] = {0};
  EACH(j, B) EACH(i, PADDED_COLUMN) {
    const REAL magnitude = A[j][i] < 0 ? -A[j][i] : A[j][i];
    largest_in_row[i] = magnitude > largest_in_row[i] ? magnitude : largest_in_row[i];
    zero_if_finite[i] += 0 * magnitude;
  }
  REAL result = 0;
  EACH(i, B) {
    if (zero_if_finite[i] != 0) result = INFINITY;
    else result = largest_in_row[i] > result ? largest_in_row[i] : result;
  }
  return result;
}

/* The B × B numbers of an entry of the factors. */
static inline REAL* block_at(const Factors* f, long entry) {
  return f->blocks + (long)f->places[entry] * B * B;
}

/* Subtract the product A X from C. X is a block of the factors, without padding. */
static void subtract_product(Padded C, Padded A, const REAL* X) {
  for (long left = 0; left < B; left += TILE_WIDTH)
    for (long top = 0; top < VECTORS_PER_COLUMN; top += TILE_HEIGHT) {
      /* A tile that would stick out is moved back into the block, and what it then repeats is not subtracted. */
      const long first_column = left + TILE_WIDTH > B ? B - TILE_WIDTH : left;
      const long first_vector = top + TILE_HEIGHT > VECTORS_PER_COLUMN ? VECTORS_PER_COLUMN - TILE_HEIGHT : top;
      vector sum[TILE_WIDTH][TILE_HEIGHT] = {0};
      EACH(k, B) UNROLLED(j, TILE_WIDTH) UNROLLED(i, TILE_HEIGHT) {
        sum[j][i] += ((vector*)A[k])[first_vector + i] * X[(first_column + j) * B + k];
      }
      UNROLLED(j, TILE_WIDTH) UNROLLED(i, TILE_HEIGHT) {
        if (first_column + j >= left && first_vector + i >= top)
          ((vector*)C[first_column + j])[first_vector + i] -= sum[j][i];
      }
    }
}

/* Invert a block in place, by Gauss-Jordan elimination on its columns with partial pivoting.
 * A singular block gives NaN. */
static void invert(Padded A) {
  long pivot_columns[B];
  EACH(k, B) {
    long best = k;
    for (long j = k + 1; j < B; ++j) best = fabs(A[j][k]) > fabs(A[best][k]) ? j : best;
    pivot_columns[k] = best;

    /* Take the pivot's column out and scale it. Column k moves into its place. */
    const REAL inverse = 1 / A[best][k];
    vector pivot[VECTORS_PER_COLUMN];
    A[best][k] = 1;
    EACH(i, VECTORS_PER_COLUMN) pivot[i] = ((vector*)A[best])[i] * inverse;
    memmove(A[best], A[k], sizeof pivot);

    REAL multipliers[B];
    EACH(j, B) {
      multipliers[j] = A[j][k];
      A[j][k] = 0;
    }
    EACH(j, B) EACH(i, VECTORS_PER_COLUMN) ((vector*)A[j])[i] -= multipliers[j] * pivot[i];
    memcpy(A[k], pivot, sizeof pivot);
  }
  /* Exchanging columns of the block has exchanged rows of its inverse. Undo that. */
  for (long k = B - 1; k >= 0; --k) EACH(j, B) {
    const REAL held = A[j][k];
    A[j][k] = A[j][pivot_columns[k]];
    A[j][pivot_columns[k]] = held;
  }
}

/* Compute the factors, row by row.
 *
 *   values   (block, column, row): the matrix's blocks, as doubles
 *   sources  (entry): the block of the matrix that belongs there, or −1 if none does
 *   work     room for the blocks of the longest row, and for one more
 *   slots    (column): −1 before and after. Meanwhile it is the column's position in the present row, if it has one.
 */
void factorise(const Factors* f, const void* values, const int* sources, Padded* work, int* slots) {
  const double* matrix = values;
#if defined(__SSE2__)
  const unsigned control = _mm_getcsr();
  _mm_setcsr(control | FLUSH_SUBNORMALS); /* Fill decays into subnormal numbers, which are slow. */
#endif
  EACH(row, f->rows) {
    /* Positions within the row. Its first `lower` entries belong to L. */
    const long start = f->starts[row];
    const long length = f->starts[row + 1] - start;
    const long pivot = f->pivots[row] - start;
    const int in_corner = row >= f->first_of_corner;
    const long lower = in_corner ? length - (f->rows - f->first_of_corner) : pivot;
    const int* columns = f->columns + start;
    double* magnitudes = f->magnitudes + start;

    /* Load the matrix's row. Until a block is final, its magnitude says only whether `work` holds it. */
    EACH(e, length) {
      const long source = sources[start + e];
      slots[columns[e]] = e;
      magnitudes[e] = source >= 0;
      if (source < 0) continue;
      memset(work[e], 0, sizeof(Padded));
      const double share = in_corner && e >= lower ? 0.5 : 1;
      EACH(j, B) EACH(i, B) work[e][j][i] = share * matrix[(source * B + j) * B + i];
    }
    double least_diagonal = INFINITY;
    EACH(i, B) {
      const double diagonal = fabs(work[pivot][i][i]);
      least_diagonal = diagonal < least_diagonal ? diagonal : least_diagonal;
    }

    /* Eliminate: for each block of L, subtract its product with the row of U that its column names. */
    EACH(e, lower) {
      if (!magnitudes[e]) continue;
      magnitudes[e] = largest(work[e]);
      if (!magnitudes[e]) continue;
      for (long above = f->pivots[columns[e]] + 1; above < f->starts[columns[e] + 1]; ++above) {
        const long target = slots[f->columns[above]];
        if (target < 0) continue;
        if (magnitudes[e] * f->magnitudes[above] <= SMALLEST_PRODUCT * least_diagonal) continue;
        if (!f->magnitudes[above]) continue;
        if (!magnitudes[target]) {
          memset(work[target], 0, sizeof(Padded));
          magnitudes[target] = 1;
        }
        subtract_product(work[target], work[e], block_at(f, above));
      }
    }

    /* Store the row. Its blocks of U are multiplied by the inverse of the pivot, in the spare block of `work`. */
    if (!in_corner) invert(work[pivot]);
    EACH(e, length) {
      REAL* block = block_at(f, start + e);
      slots[columns[e]] = -1;
      if (!magnitudes[e]) continue;
      EACH(j, B) memcpy(block + j * B, work[e][j], B * sizeof(REAL));
      if (e <= pivot || in_corner) continue;
      memset(work[length], 0, sizeof(Padded));
      subtract_product(work[length], work[pivot], block);
      EACH(j, B) EACH(i, B) block[j * B + i] = -work[length][j][i];
      magnitudes[e] = largest(work[length]);
    }
  }
#if defined(__SSE2__)
  _mm_setcsr(control);
#endif
}

/* Put the sum of block · x over the entries from `first` up to `end` into y, which has B numbers.
 * With `columns`, x is (row, B) and is read at each entry's column. Without, x has B numbers. */
static inline void multiply(const Factors* f, long first, long end, const int* columns, const double* x, double* y) {
  doubles sum[SUMS_PER_COLUMN] = {0};
  for (long e = first; e < end; ++e) {
    if (!f->magnitudes[e]) continue;
    const double* operand = columns ? x + (long)columns[e] * B : x;
    const REAL* block = block_at(f, e);
    EACH(j, B) UNROLLED(i, SUMS_PER_COLUMN) {
      const REAL* piece = block + j * B + i * DOUBLES_PER_VECTOR;
      if (i * sizeof(narrow) % CACHE_LINE == 0) __builtin_prefetch((const char*)piece + PREFETCH_DISTANCE);
      const narrow numbers = *(const narrow*)piece;
      doubles widened;
      UNROLLED(lane, DOUBLES_PER_VECTOR) widened[lane] = numbers[lane];
      sum[i] += widened * operand[j];
    }
  }
  memcpy(y, sum, B * sizeof(double));
}

/* Solve L y = b. Both are (row, B), but b is in the matrix's own order.
 * The corner of y gets this rank's share of the corner's right side. */
void forward(const Factors* f, const double* b, double* y) {
  double sum[B];
  EACH(row, f->first_of_corner) {
    multiply(f, f->starts[row], f->pivots[row], f->columns, y, sum);
    EACH(i, B) sum[i] = b[(long)f->order[row] * B + i] - sum[i];
    multiply(f, f->pivots[row], f->pivots[row] + 1, NULL, sum, y + row * B);
  }
  for (long row = f->first_of_corner; row < f->rows; ++row) {
    const long end_of_L = f->starts[row + 1] - (f->rows - f->first_of_corner);
    multiply(f, f->starts[row], end_of_L, f->columns, y, sum);
    EACH(i, B) y[row * B + i] = b[(long)f->order[row] * B + i] / 2 - sum[i];
  }
}

/* Solve U x = y, and overwrite y. Both are (row, B), but x is in the matrix's own order.
 * The corner of y must hold the corner's solution. */
void backward(const Factors* f, double* y, double* x) {
  double sum[B];
  for (long row = f->rows - 1; row >= 0; --row) {
    const long end_of_U = row < f->first_of_corner ? f->starts[row + 1] : 0; /* The corner has no blocks of U. */
    multiply(f, f->pivots[row] + 1, end_of_U, f->columns, y, sum);
    EACH(i, B) {
      y[row * B + i] -= sum[i];
      x[(long)f->order[row] * B + i] = y[row * B + i];
    }
  }
}
