/* The product of a symmetric block matrix with each species' coefficients. Its blocks are SIZE × SIZE. */

/* The blocks are fetched so many doubles ahead of their use, one cache line at a time. */
enum { PREFETCH_DISTANCE = 512, DOUBLES_PER_LINE = 8 };

/* Add factors[i] · A x to y, for each species i.
 *
 * starts: (row + 1), the first entry of each block row of A.
 * columns, blocks: (entry) and (entry, a, b).
 * x, y: (cell, species, basis function), with a cell for each of the `rows`.
 *
 * It applies the transposed blocks, since those need no sums across a vector.
 */
void apply(long rows, long species, const double* factors, const int* starts, const int* columns,
           const double* restrict blocks, const double* restrict x, double* restrict y) {
  for (long row = 0; row < rows; ++row)
    for (long entry = starts[row]; entry < starts[row + 1]; ++entry)
      for (long i = 0; i < species; ++i) {
        const double* block = blocks + entry * SIZE * SIZE;
        const double* in = x + (row * species + i) * SIZE;
        double* out = y + (columns[entry] * species + i) * SIZE;
        double sum[SIZE] = {0};
        if (i == 0)
          for (long a = 0; a < SIZE * SIZE; a += DOUBLES_PER_LINE) __builtin_prefetch(block + a + PREFETCH_DISTANCE);
        for (long a = 0; a < SIZE; ++a)
          for (long b = 0; b < SIZE; ++b) sum[b] += in[a] * block[a * SIZE + b];
        for (long b = 0; b < SIZE; ++b) out[b] += factors[i] * sum[b];
      }
}
