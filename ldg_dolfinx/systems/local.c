/* Solve one small system per cell, with eight cells in the lanes of each vector operation.
 *
 * The matrices are positive definite under (H2a), so there is no pivoting. Rows are (i, a) and
 * columns are (j, b), in blocks[cell][i][j][a][b] and right[cell][i][k][a] for each right side k.
 * The solutions replace the right sides.
 */
#include <stdlib.h>

#define LANES 8
typedef double lanes __attribute__((vector_size(8 * LANES), aligned(8 * LANES)));

#if defined(__x86_64__) && defined(__GLIBC__)
__attribute__((target_clones("avx512f", "avx2", "default")))
#endif
int solve(long cells, long species, long size, long count, const double* blocks, double* right) {
  const long n = species * size, width = n + count;
  lanes* m = aligned_alloc(sizeof(lanes), n * width * sizeof(lanes));
  if (!m) return 1;

  for (long first = 0; first < cells; first += LANES) {
    for (long lane = 0; lane < LANES; ++lane) {
      const long cell = first + lane < cells ? first + lane : first;
      const double *entry = blocks + cell * n * n, *side = right + cell * n * count;
      for (long i = 0; i < species; ++i) {
        for (long j = 0; j < species; ++j)
          for (long a = 0; a < size; ++a)
            for (long b = 0; b < size; ++b) m[(i * size + a) * width + j * size + b][lane] = *entry++;
        for (long k = 0; k < count; ++k)
          for (long a = 0; a < size; ++a) m[(i * size + a) * width + n + k][lane] = *side++;
      }
    }

    for (long row = 0; row < n; ++row) {
      lanes* restrict target = m + row * width;
      for (long above = 0; above < row; ++above) {
        const lanes factor = target[above], *restrict source = m + above * width;
        for (long column = above + 1; column < width; ++column) target[column] -= factor * source[column];
      }
      const lanes inverse = 1 / target[row];
      for (long column = row + 1; column < width; ++column) target[column] *= inverse;
    }
    for (long row = n - 2; row >= 0; --row)
      for (long below = row + 1; below < n; ++below)
        for (long k = n; k < width; ++k) m[row * width + k] -= m[row * width + below] * m[below * width + k];

    for (long lane = 0; lane < LANES && first + lane < cells; ++lane) {
      double* side = right + (first + lane) * n * count;
      for (long i = 0; i < species; ++i)
        for (long k = 0; k < count; ++k)
          for (long a = 0; a < size; ++a) *side++ = m[(i * size + a) * width + n + k][lane];
    }
  }
  free(m);
  return 0;
}
