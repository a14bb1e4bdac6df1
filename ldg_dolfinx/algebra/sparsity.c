/* Adding dense matrices to a sparse one of B × B blocks, each of which is stored by columns, as in PETSc.
 * A block has a tile of T × T entries for each pair of species. */
#define EACH(i, count) for (long i = 0; i < (count); ++i)

/* This rank's own block rows and columns, from `first` to `end`. */
typedef struct {
  long first, end;
  const int *starts, *columns; /* their pattern, by rows, counted from `first` */
  double* blocks;
  const double* factors;       /* a block: what multiplies each entry that is added */
} Matrix;

/* Add `values` (count, tile, height, T, width, T) at the block `rows` (count, height) and `columns`
 * (count, width), where −1 stands for none. `tiles` (tile, 2) says where in a block each goes.
 * Matrices that reach into other ranks are left out and listed in `left`. Return how many they are. */
long insert(const Matrix* m, long count, long height, long width, long tile_count, const int* tiles, const int* rows,
            const int* columns, const double* restrict values, int* left) {
  const long length = height * width * T * T;
  long missed = 0;
  for (long k = 0; k < count; ++k, rows += height, columns += width, values += tile_count * length) {
    int outside = 0;
    EACH(i, height) outside |= rows[i] >= 0 && (rows[i] < m->first || rows[i] >= m->end);
    EACH(j, width) outside |= columns[j] >= 0 && (columns[j] < m->first || columns[j] >= m->end);
    if (outside) left[missed++] = k;
    else EACH(i, height) EACH(j, width) if (rows[i] >= 0 && columns[j] >= 0) {
      long entry = m->starts[rows[i] - m->first];
      while (m->columns[entry] != columns[j] - m->first) ++entry;
      EACH(tile, tile_count) {
        const long corner = tiles[2 * tile + 1] * T * B + tiles[2 * tile] * T;
        const double *source = values + tile * length + (i * width * T + j) * T, *factors = m->factors + corner;
        double* restrict target = m->blocks + entry * B * B + corner;
        EACH(b, T) EACH(a, T) target[b * B + a] += factors[b * B + a] * source[a * width * T + b];
      }
    }
  }
  return missed;
}
