/* The penalty η Ā ⟦P⟧ on interior faces, where Ā is the mean of A between the two cells' means.
 *
 * P is (cell, species, basis function), with ghosts. A is (face, side, i, j), and sums to Ā.
 */
#define EACH(i, count) for (long i = 0; i < (count); ++i)
enum { n = N * SIZE };

typedef struct {
  const int* cells;       /* (face, side) */
  const int* views;       /* (face, side): which table */
  const double* tables;   /* (view, basis function, point) */
  const double* weights;  /* (face, point) */
  const double* eta;      /* (face, species) */
} Faces;

#define TABLE(side) (f->tables + f->views[2 * face + (side)] * SIZE * POINTS)
#define CELL(side) ((long)f->cells[2 * face + (side)])
#define MEAN_A(i, j) (A[(i) * N + (j)] + A[(N + (i)) * N + (j)])

/* tested[side][j][a] = ∫ ⟦P_j⟧ ⟦φ_a⟧, for the basis functions of each side. */
static void test_jumps(const Faces* f, long face, const double* P, double tested[2][N][SIZE]) {
  EACH(j, N) {
    const double *first = P + CELL(0) * n + j * SIZE, *second = P + CELL(1) * n + j * SIZE;
    double jump[POINTS] = {0};
    /* The constants on their own, so that equal ones cancel exactly. */
    EACH(p, POINTS) jump[p] = (first[0] - second[0]) * f->tables[0];
    for (long a = 1; a < SIZE; ++a)
      EACH(p, POINTS) jump[p] += first[a] * TABLE(0)[a * POINTS + p] - second[a] * TABLE(1)[a * POINTS + p];
    EACH(p, POINTS) jump[p] *= f->weights[face * POINTS + p];
    EACH(side, 2) EACH(a, SIZE) {
      double sum = 0;
      EACH(p, POINTS) sum += jump[p] * TABLE(side)[a * POINTS + p];
      tested[side][j][a] = side ? -sum : sum;
    }
  }
}

/* Add the penalty's moments to `out`, which has the shape of P. */
void residual(const Faces* f, long count, const double* P, const double* A, double* out) {
  double tested[2][N][SIZE];
  for (long face = 0; face < count; ++face, A += 2 * N * N) {
    test_jumps(f, face, P, tested);
    EACH(i, N) EACH(j, N) {
      const double factor = f->eta[face * N + i] * MEAN_A(i, j);
      EACH(side, 2) EACH(a, SIZE) out[CELL(side) * n + i * SIZE + a] += factor * tested[side][j][a];
    }
  }
}

/* Its derivative for `count` faces from `first` on, at which A and `dA` start,
 * as (face, side, i, a, side, j, b), times
 * rows[i] and columns[j]. `dA` is (face, side, i, l, j), the derivative of Ā in that side's mean
 * of P_j, and `averages` (cell, b) gives that mean. */
void jacobian(const Faces* f, long first, long count, const double* rows, const double* columns, const double* P,
              const double* A, const double* dA, const double* averages, double* out) {
  double tested[2][N][SIZE], jumps[2][SIZE][2][SIZE];
  for (long face = first; face < first + count; ++face, A += 2 * N * N, dA += 2 * N * N * N) {
    test_jumps(f, face, P, tested);
    EACH(side, 2) EACH(a, SIZE) EACH(other, 2) EACH(b, SIZE) {
      double sum = 0;
      EACH(p, POINTS) sum += f->weights[face * POINTS + p] * TABLE(side)[a * POINTS + p] * TABLE(other)[b * POINTS + p];
      jumps[side][a][other][b] = side == other ? sum : -sum;
    }
    EACH(side, 2) EACH(i, N) EACH(a, SIZE) EACH(other, 2) EACH(j, N) {
      const double factor = rows[i] * columns[j] * f->eta[face * N + i], mean = MEAN_A(i, j);
      double through_A = 0;
      EACH(l, N) through_A += dA[((other * N + i) * N + l) * N + j] * tested[side][l][a];
      EACH(b, SIZE) *out++ = factor * (mean * jumps[side][a][other][b] + through_A * averages[CELL(other) * SIZE + b]);
    }
  }
}
