/* Adding dense matrices to a sparse one of B × B blocks, each of which is stored by columns, as in PETSc.
 *
 * A block consists of tiles of T × T entries, one for each pair of species. B and T are macros, and sparsity.py sets
 * T = B to add whole blocks.
 */
#define EACH(i, count) for (long i = 0; i < (count); ++i)

enum {
  CACHE_LINE = 8,          /* in doubles */
  LARGEST_PREFETCHED = 12, /* the largest B for which blocks are prefetched */
  STRIP = 8                /* the rows of a tile that are added together */
};

/* The part of a matrix that has this rank's own block rows and columns. */
typedef struct {
  long first, end;             /* the range of their global numbers */
  const int *starts, *columns; /* their pattern as compressed sparse rows, counted from `first` */
  double* blocks;              /* (entry of the pattern, column, row) */
  const double* factors;       /* (kind of row, kind of column, column, row): what multiplies all that is added */
  long kinds;                  /* Block rows and columns take turns in so many kinds. */
} Matrix;

/* Add the dense matrices of `count` patches, and return the number of patches that were skipped.
 *
 *   tiles    (tile, 2): the row and the column of each tile within a block, counted in tiles
 *   rows     (patch, height): global block rows, where −1 stands for none
 *   columns  (patch, width): global block columns, likewise
 *   values   (patch, tile, height, T, width, T)
 *   skipped  gets the patches that reach into other ranks, of which nothing is added
 *
 * Blocks outside the pattern are taken to be zero.
 */
long insert(const Matrix* matrix, long count, long height, long width, long tile_count, const int* tiles,
            const int* rows, const int* columns, const double* restrict values, int* skipped) {
  const long tile_length = height * width * T * T;
  long skipped_count = 0;
  double* targets[height][width];
  for (long patch = 0; patch < count; ++patch) {
    const int* patch_rows = rows + patch * height;
    const int* patch_columns = columns + patch * width;
    const double* patch_values = values + patch * tile_count * tile_length;

    int outside = 0;
    EACH(i, height) {
      const long row = patch_rows[i];
      outside |= row >= 0 && (row < matrix->first || row >= matrix->end);
    }
    EACH(j, width) {
      const long column = patch_columns[j];
      outside |= column >= 0 && (column < matrix->first || column >= matrix->end);
    }
    if (outside) {
      skipped[skipped_count++] = patch;
      continue;
    }

    /* Find the patch's blocks. They are far apart in memory, so all are asked for before any is needed. */
    EACH(i, height) EACH(j, width) {
      targets[i][j] = 0;
      if (patch_rows[i] < 0 || patch_columns[j] < 0) continue;
      const long row = patch_rows[i] - matrix->first;
      const long column = patch_columns[j] - matrix->first;
      const long end = matrix->starts[row + 1];
      long entry = matrix->starts[row];
      while (entry < end && matrix->columns[entry] != column) ++entry;
      if (entry == end) continue;
      targets[i][j] = matrix->blocks + entry * B * B;
      if (B == T && B <= LARGEST_PREFETCHED) {
        for (long e = 0; e < B * B + CACHE_LINE - 1; e += CACHE_LINE) __builtin_prefetch(targets[i][j] + e, 1);
      }
    }

    EACH(i, height) EACH(j, width) {
      if (!targets[i][j]) continue;
      EACH(tile, tile_count) {
        const long corner = tiles[2 * tile + 1] * T * B + tiles[2 * tile] * T;
        const long kind = patch_rows[i] % (int)matrix->kinds * matrix->kinds + patch_columns[j] % (int)matrix->kinds;
        const double* source = patch_values + tile * tile_length + (i * width * T + j) * T;
        const double* factors = matrix->factors + kind * B * B + corner;
        double* restrict target = targets[i][j] + corner;
        /* The source is stored by rows and the target by columns, so only a few rows are read at a time. */
        for (long top = 0; top < T; top += STRIP) EACH(b, T) {
#pragma GCC unroll 8
          for (long a = top; a < top + STRIP && a < T; ++a)
            target[b * B + a] += factors[b * B + a] * source[a * width * T + b];
        }
      }
    }
  }
  return skipped_count;
}
