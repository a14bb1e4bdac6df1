/* The products of grid.py: from the polynomials of some cells to the grid's splines, and back.
 *
 * cells: (count), the cells' numbers in `coefficients` or `moments`, which are (cell, size).
 * blocks: (kind, size, width). Each has ∫φB for a cell's basis functions φ and the splines B that reach it.
 * kinds: (count), the block of each cell.
 * nodes: (count, width), the numbers of those splines in the flattened `grid`.
 */

#define EACH(i, count) for (long i = 0; i < (count); ++i)

/* Add the polynomials' integrals against the splines to the grid. */
void spread(long count, long size, long width, const int* cells, const double* blocks, const int* kinds,
            const int* nodes, const double* coefficients, double* grid) {
  double sums[width];
  EACH(c, count) {
    const double* block = blocks + kinds[c] * size * width;
    EACH(j, width) sums[j] = 0;
    EACH(a, size) EACH(j, width) sums[j] += coefficients[cells[c] * size + a] * block[a * width + j];
    EACH(j, width) grid[nodes[c * width + j]] += sums[j];
  }
}

/* Write the moments of the spline whose coefficients are the grid's values. */
void gather(long count, long size, long width, const int* cells, const double* blocks, const int* kinds,
            const int* nodes, const double* grid, double* moments) {
  double values[width];
  EACH(c, count) {
    const double* block = blocks + kinds[c] * size * width;
    EACH(j, width) values[j] = grid[nodes[c * width + j]];
    EACH(a, size) {
      double sum = 0;
      EACH(j, width) sum += block[a * width + j] * values[j];
      moments[cells[c] * size + a] = sum;
    }
  }
}
