/* Products with one symmetric matrix for each cell. */
#define EACH(i, count) for (long i = 0; i < (count); ++i)

typedef struct {
  long cells, size;
  const double* factors;  /* (cell): its matrix is this multiple of the identity, unless it has a slot */
  const int* slots;       /* (cell): its entry in `dense`, or −1 */
  const double* dense;    /* (slot, a, b) */
} Matrices;

/* Put each cell's matrix times its `values` (cell, row, a) into `out`. */
void apply(const Matrices* m, long rows, const double* restrict values, double* restrict out) {
  const long size = m->size, length = rows * size;
  for (long cell = 0; cell < m->cells; ++cell, values += length, out += length) {
    if (m->slots[cell] < 0) {
      const double factor = m->factors[cell];
      EACH(e, length) out[e] = factor * values[e];
      continue;
    }
    const double* matrix = m->dense + m->slots[cell] * size * size;
    EACH(row, rows) EACH(a, size) {
      double sum = 0;
      EACH(b, size) sum += matrix[a * size + b] * values[row * size + b];
      out[row * size + a] = sum;
    }
  }
}
