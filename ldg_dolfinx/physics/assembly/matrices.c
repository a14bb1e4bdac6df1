/* Add factor · A x to y for each species, where the scalar block matrix A is symmetric.
 *
 * A has the block rows `starts` and `columns`, and `blocks` (entry, a, b). x and y are (cell, species, basis
 * function). The transposed blocks are applied, since they need no sums across a vector.
 */
void apply(long rows, long species, const double* factors, const int* starts, const int* columns,
           const double* restrict blocks, const double* restrict x, double* restrict y) {
  for (long row = 0; row < rows; ++row)
    for (long entry = starts[row]; entry < starts[row + 1]; ++entry)
      for (long i = 0; i < species; ++i) {
        const double *block = blocks + entry * SIZE * SIZE, *in = x + (row * species + i) * SIZE;
        double* out = y + (columns[entry] * species + i) * SIZE;
        double sum[SIZE] = {0};
        if (!i)
          for (long a = 0; a < SIZE * SIZE; a += 8) __builtin_prefetch(block + a + 512);
        for (long a = 0; a < SIZE; ++a)
          for (long b = 0; b < SIZE; ++b) sum[b] += in[a] * block[a * SIZE + b];
        for (long b = 0; b < SIZE; ++b) out[b] += factors[i] * sum[b];
      }
}
