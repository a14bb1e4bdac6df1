/* The products of grid.py: from the polynomials of some cells to the grid's splines, and back.
 *
 * cells: (count), the cells' numbers in `coefficients` or `moments`, which are (cell, size).
 * blocks: (kind, size, width). Each has ∫φB for a cell's basis functions φ and the splines B that reach it.
 * kinds: (count), the block of each cell.
 * nodes: (count, width), the numbers of those splines in the flattened `grid`.
 *
 * SIZE and WIDTH are the arguments `size` and `width`, or their values if those are known when it is compiled.
 */

#define EACH(i, count) for (long i = 0; i < (count); ++i)

/* Add the polynomials' integrals against the splines to the grid. */
void spread(long count, long size, long width, const int* cells, const double* blocks, const int* kinds,
            const int* nodes, const double* coefficients, double* grid) {
  double sums[WIDTH];
  EACH(c, count) {
    const double* block = blocks + kinds[c] * SIZE * WIDTH;
    EACH(j, WIDTH) sums[j] = 0;
    EACH(a, SIZE) EACH(j, WIDTH) sums[j] += coefficients[cells[c] * SIZE + a] * block[a * WIDTH + j];
    EACH(j, WIDTH) grid[nodes[c * WIDTH + j]] += sums[j];
  }
}

/* Write the moments of the spline whose coefficients are the grid's values. */
void gather(long count, long size, long width, const int* cells, const double* blocks, const int* kinds,
            const int* nodes, const double* grid, double* moments) {
  double values[WIDTH];
  EACH(c, count) {
    const double* block = blocks + kinds[c] * SIZE * WIDTH;
    EACH(j, WIDTH) values[j] = grid[nodes[c * WIDTH + j]];
    EACH(a, SIZE) {
      double sum = 0;
      EACH(j, WIDTH) sum += block[a * WIDTH + j] * values[j];
      moments[cells[c] * SIZE + a] = sum;
    }
  }
}
