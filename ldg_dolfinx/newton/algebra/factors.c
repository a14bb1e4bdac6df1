/* LU factors of a sparse matrix of dense B × B blocks, in the precision REAL.
 *
 * Blocks are stored by columns, as in PETSc. A row holds its blocks of L, the inverse of its
 * pivot, and its blocks of U, whose diagonal is the identity. Fill outside the pattern is dropped.
 * The blocks lie in the order in which `solve` reads them, since that waits for memory.
 * The last rows and columns may be a dense corner that another rank has too. That is not factorised: it gets this
 * rank's share of the Schur complement, with half of the matrix's own entries.
 * Vectors read past the end of a column, so `blocks` needs one spare vector at its end.
 */
#include <math.h>
#include <string.h>
#if defined(__SSE2__)
#include <xmmintrin.h>
#endif

#define EACH(i, count) for (long i = 0; i < (count); ++i)
#define UNROLLED(i, count) _Pragma("GCC unroll 16") EACH(i, count)

#if defined(__AVX512F__)
enum { BYTES = 64, REGISTERS = 24 };
#else
enum { BYTES = 32, REGISTERS = 12 };
#endif
enum { WIDTH = BYTES / sizeof(REAL), VECTORS = (B + WIDTH - 1) / WIDTH, LEAD = VECTORS * WIDTH };
enum { STRIPS = (VECTORS + 3) / 4, HIGH = (VECTORS + STRIPS - 1) / STRIPS };
enum { TILES = (B * HIGH + REGISTERS - 1) / REGISTERS, WIDE = (B + TILES - 1) / TILES };
enum { DOUBLES = BYTES / 8, SUMS = (B + DOUBLES - 1) / DOUBLES };

typedef REAL vector __attribute__((vector_size(BYTES), aligned(sizeof(REAL))));
typedef REAL narrow __attribute__((vector_size(DOUBLES * sizeof(REAL)), aligned(sizeof(REAL))));
typedef double doubles __attribute__((vector_size(BYTES), aligned(8)));
typedef REAL Padded[B][LEAD];

typedef struct {
  long rows, inner; /* `inner` is the first row of the corner */
  const int *order, *starts, *pivots, *columns, *places;
  REAL* blocks;
  double* sizes; /* (entry): its block's largest magnitude. A block of size 0 is never read. */
} Factors;

/* A product that is smaller than this share of the row's least diagonal entry is not formed. That spares
 * all fill where cells are empty, and most of it in short steps. */
static const double NEGLIGIBLE = sizeof(REAL) == 4 ? 1e-9 : 1e-18;

/* The largest magnitude in a block, which is infinite if it holds a NaN. */
static double largest(Padded A) {
  REAL most[LEAD] = {0}, zero[LEAD] = {0}, found = 0;
  EACH(j, B) EACH(i, LEAD) {
    const REAL size = A[j][i] < 0 ? -A[j][i] : A[j][i];
    most[i] = size > most[i] ? size : most[i], zero[i] += 0 * size;
  }
  EACH(i, B) found = zero[i] != 0 ? INFINITY : most[i] > found ? most[i] : found;
  return found;
}

/* The B × B numbers of an entry of the factors. */
static inline REAL* block_at(const Factors* f, long entry) {
  return f->blocks + (long)f->places[entry] * B * B;
}

/* C −= A X */
static void subtract(Padded C, Padded A, const REAL* X) {
  for (long left = 0; left < B; left += WIDE)
    for (long top = 0; top < VECTORS; top += HIGH) {
      const long first = left + WIDE > B ? B - WIDE : left, high = top + HIGH > VECTORS ? VECTORS - HIGH : top;
      vector sum[WIDE][HIGH] = {0};
      EACH(k, B) UNROLLED(j, WIDE) UNROLLED(i, HIGH) sum[j][i] += ((vector*)A[k])[high + i] * X[(first + j) * B + k];
      UNROLLED(j, WIDE) UNROLLED(i, HIGH)
        if (first + j >= left && high + i >= top) ((vector*)C[first + j])[high + i] -= sum[j][i];
    }
}

/* Gauss-Jordan elimination by columns, with partial pivoting. A singular block gives NaN. */
static void invert(Padded A) {
  long chosen[B];
  EACH(k, B) {
    long best = k;
    for (long j = k + 1; j < B; ++j) best = fabs(A[j][k]) > fabs(A[best][k]) ? j : best;
    chosen[k] = best;
    const REAL inverse = 1 / A[best][k];
    vector pivot[VECTORS];
    A[best][k] = 1;
    EACH(i, VECTORS) pivot[i] = ((vector*)A[best])[i] * inverse;
    memmove(A[best], A[k], sizeof pivot);
    REAL factors[B];
    EACH(j, B) factors[j] = A[j][k], A[j][k] = 0;
    EACH(j, B) EACH(i, VECTORS) ((vector*)A[j])[i] -= factors[j] * pivot[i];
    memcpy(A[k], pivot, sizeof pivot);
  }
  for (long k = B - 1; k >= 0; --k) EACH(j, B) {
    const REAL held = A[j][k];
    A[j][k] = A[j][chosen[k]], A[j][chosen[k]] = held;
  }
}

/* Factorise the matrix whose block `sources[entry]` of the `values` belongs at each entry, or none if that is
 * negative. `work` holds the longest row and one block more, padded. `slot` is −1 for each row. */
void factorise(const Factors* f, const void* values, const int* sources, Padded* work, int* slot) {
  const double* matrix = values;
#if defined(__SSE2__)
  const unsigned control = _mm_getcsr();
  _mm_setcsr(control | 0x8040); /* fill decays into subnormal numbers, which are slow */
#endif
  EACH(row, f->rows) {
    const long start = f->starts[row], length = f->starts[row + 1] - start, pivot = f->pivots[row] - start;
    const long lower = row < f->inner ? pivot : length - (f->rows - f->inner);
    const int* columns = f->columns + start;
    double *sizes = f->sizes + start, least = INFINITY;
    EACH(e, length) {
      const long source = sources[start + e];
      slot[columns[e]] = e, sizes[e] = source >= 0; /* for now, whether `work` holds the block */
      if (source < 0) continue;
      memset(work[e], 0, sizeof(Padded));
      const double share = row >= f->inner && e >= lower ? 0.5 : 1;
      EACH(j, B) EACH(i, B) work[e][j][i] = share * matrix[(source * B + j) * B + i];
    }
    EACH(i, B) least = fabs(work[pivot][i][i]) < least ? fabs(work[pivot][i][i]) : least;
    EACH(e, lower) if (sizes[e] && (sizes[e] = largest(work[e])))
      for (long above = f->pivots[columns[e]] + 1; above < f->starts[columns[e] + 1]; ++above) {
        const long target = slot[f->columns[above]];
        if (target < 0 || sizes[e] * f->sizes[above] <= NEGLIGIBLE * least || !f->sizes[above]) continue;
        if (!sizes[target]) memset(work[target], 0, sizeof(Padded)), sizes[target] = 1;
        subtract(work[target], work[e], block_at(f, above));
      }
    if (row < f->inner) invert(work[pivot]);
    EACH(e, length) {
      REAL* block = block_at(f, start + e);
      slot[columns[e]] = -1;
      if (!sizes[e]) continue;
      EACH(j, B) memcpy(block + j * B, work[e][j], B * sizeof(REAL));
      if (e <= pivot || row >= f->inner) continue;
      memset(work[length], 0, sizeof(Padded));
      subtract(work[length], work[pivot], block);
      EACH(j, B) EACH(i, B) block[j * B + i] = -work[length][j][i];
      sizes[e] = largest(work[length]);
    }
  }
#if defined(__SSE2__)
  _mm_setcsr(control);
#endif
}

/* y = Σ block · x over the entries from `first` to `end`, with x at their columns if `columns`. */
static inline void multiply(const Factors* f, long first, long end, const int* columns, const double* x, double* y) {
  doubles sum[SUMS] = {0};
  for (long e = first; e < end; ++e) {
    if (!f->sizes[e]) continue;
    const double* in = columns ? x + (long)columns[e] * B : x;
    const REAL* block = block_at(f, e);
    EACH(j, B) UNROLLED(i, SUMS) {
      if (i * sizeof(narrow) % 64 == 0) __builtin_prefetch((const char*)(block + j * B + i * DOUBLES) + 4096);
      const narrow entries = *(const narrow*)(block + j * B + i * DOUBLES);
      doubles widened;
      UNROLLED(lane, DOUBLES) widened[lane] = entries[lane];
      sum[i] += widened * in[j];
    }
  }
  memcpy(y, sum, B * sizeof(double));
}

/* Solve L y = b, where b is in the matrix's own order. The corner of y gets this rank's share of its right side. */
void forward(const Factors* f, const double* b, double* y) {
  double known[B];
  EACH(row, f->inner) {
    multiply(f, f->starts[row], f->pivots[row], f->columns, y, known);
    EACH(i, B) known[i] = b[(long)f->order[row] * B + i] - known[i];
    multiply(f, f->pivots[row], f->pivots[row] + 1, NULL, known, y + row * B);
  }
  for (long row = f->inner; row < f->rows; ++row) {
    multiply(f, f->starts[row], f->starts[row + 1] - (f->rows - f->inner), f->columns, y, known);
    EACH(i, B) y[row * B + i] = b[(long)f->order[row] * B + i] / 2 - known[i];
  }
}

/* Solve U x = y, where x is in the matrix's own order. The corner of y holds its solution. */
void backward(const Factors* f, double* y, double* x) {
  double known[B];
  for (long row = f->rows - 1; row >= 0; --row) {
    multiply(f, f->pivots[row] + 1, row < f->inner ? f->starts[row + 1] : 0, f->columns, y, known);
    EACH(i, B) x[(long)f->order[row] * B + i] = y[row * B + i] -= known[i];
  }
}
