/* Adding dense matrices to a sparse one of B × B blocks, each of which is stored by columns, as in PETSc.
 * A block has a tile of T × T entries for each pair of species. */
#define EACH(i, count) for (long i = 0; i < (count); ++i)

/* Add `values` (count, tile, height, T, width, T) at the block `rows` (count, height) and `columns`
 * (count, width), where −1 stands for none. `tiles` (tile, 2) says where in a block each goes.
 * `starts` and `known` are the pattern of the block rows and columns from `first` to `end`. Matrices that
 * reach beyond those are left out and listed in `left`. Return how many they are. */
int insert(const int* starts, const int* known, double* restrict blocks, long first, long end, long count, long height,
           long width, long tile_count, const int* tiles, const int* rows, const int* columns,
           const double* restrict values, int* left) {
  const long length = height * width * T * T;
  int missed = 0;
  for (long k = 0; k < count; ++k, rows += height, columns += width, values += tile_count * length) {
    int outside = 0;
    EACH(i, height) outside |= rows[i] >= 0 && (rows[i] < first || rows[i] >= end);
    EACH(j, width) outside |= columns[j] >= 0 && (columns[j] < first || columns[j] >= end);
    if (outside) left[missed++] = k;
    else EACH(i, height) EACH(j, width) if (rows[i] >= 0 && columns[j] >= 0) {
      long entry = starts[rows[i] - first];
      while (known[entry] != columns[j] - first) ++entry;
      EACH(tile, tile_count) {
        const double* source = values + tile * length + (i * width * T + j) * T;
        double* target = blocks + (entry * B + tiles[2 * tile + 1] * T) * B + tiles[2 * tile] * T;
        EACH(b, T) EACH(a, T) target[b * B + a] += source[a * width * T + b];
      }
    }
  }
  return missed;
}
