/* Adding dense matrices to a sparse one of B × B blocks, each of which is stored by columns, as in PETSc.
 * A block has a tile of T × T entries for each pair of species. */
#define EACH(i, count) for (long i = 0; i < (count); ++i)

/* This rank's own block rows and columns, from `first` to `end`. */
typedef struct {
  long first, end;
  const int *starts, *columns; /* their pattern, by rows, counted from `first` */
  double* blocks;
  const double* factors;       /* (kind of row, kind of column, block): what multiplies each entry that is added */
  long kinds;                  /* block rows and columns take turns in so many kinds */
} Matrix;

/* Add `values` (count, tile, height, T, width, T) at the block `rows` (count, height) and `columns`
 * (count, width), where −1 stands for none. `tiles` (tile, 2) says where in a block each goes.
 * Blocks outside the pattern are taken to be zero. Matrices that reach into other ranks are left out and listed in `left`.
 * Return how many they are. */
long insert(const Matrix* m, long count, long height, long width, long tile_count, const int* tiles, const int* rows,
            const int* columns, const double* restrict values, int* left) {
  const long length = height * width * T * T;
  long missed = 0;
  double* targets[height][width];
  for (long k = 0; k < count; ++k, rows += height, columns += width, values += tile_count * length) {
    int outside = 0;
    EACH(i, height) outside |= rows[i] >= 0 && (rows[i] < m->first || rows[i] >= m->end);
    EACH(j, width) outside |= columns[j] >= 0 && (columns[j] < m->first || columns[j] >= m->end);
    if (outside) left[missed++] = k;
    if (outside) continue;
    /* The blocks are far apart in memory, so all are asked for before any is needed. */
    EACH(i, height) EACH(j, width) {
      targets[i][j] = 0;
      if (rows[i] < 0 || columns[j] < 0) continue;
      long entry = m->starts[rows[i] - m->first], end = m->starts[rows[i] - m->first + 1];
      while (entry < end && m->columns[entry] != columns[j] - m->first) ++entry;
      if (entry == end) continue;
      targets[i][j] = m->blocks + entry * B * B;
      if (B == T && B <= 12) for (long e = 0; e < B * B + 7; e += 8) __builtin_prefetch(targets[i][j] + e, 1);
    }
    EACH(i, height) EACH(j, width) if (targets[i][j]) EACH(tile, tile_count) {
      const long corner = tiles[2 * tile + 1] * T * B + tiles[2 * tile] * T;
      const long kind = rows[i] % (int)m->kinds * m->kinds + columns[j] % (int)m->kinds;
      const double *source = values + tile * length + (i * width * T + j) * T, *factors = m->factors + kind * B * B + corner;
      double* restrict target = targets[i][j] + corner;
      /* In small squares, since one of the two is read across its rows. */
      for (long top = 0; top < T; top += 8) EACH(b, T)
        _Pragma("GCC unroll 8") for (long a = top; a < top + 8 && a < T; ++a) target[b * B + a] += factors[b * B + a] * source[a * width * T + b];
    }
  }
  return missed;
}
