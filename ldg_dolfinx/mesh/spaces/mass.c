/* Products with each cell's mass matrix, or with its inverse. mass.py calls this. */
#define EACH(i, count) for (long i = 0; i < (count); ++i)

/* One symmetric matrix for each cell. It is either a multiple of the identity, or stored in full. */
typedef struct {
  long cells;
  long size;              /* the number of basis functions, which a and b count */
  const double* factors;  /* (cell): the multiple of the identity, for a cell that has no slot */
  const int* slots;       /* (cell): the number of its matrix in `dense`, or −1 */
  const double* dense;    /* (slot, a, b) */
} Matrices;

/* Multiply each row of `values` by its cell's matrix. `values` and `out` are (cell, row, a), and must not overlap. */
void apply(const Matrices* matrices, long rows, const double* restrict values, double* restrict out) {
  const long size = matrices->size;
  const long per_cell = rows * size;
  EACH(cell, matrices->cells) {
    if (matrices->slots[cell] < 0) {
      const double factor = matrices->factors[cell];
      EACH(entry, per_cell) out[entry] = factor * values[entry];
    } else {
      const double* matrix = matrices->dense + matrices->slots[cell] * size * size;
      EACH(row, rows) EACH(a, size) {
        double sum = 0;
        EACH(b, size) sum += matrix[a * size + b] * values[row * size + b];
        out[row * size + a] = sum;
      }
    }
    values += per_cell;
    out += per_cell;
  }
}
