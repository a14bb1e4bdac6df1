/* The Jacobian of the penalty η Ā ⟦P⟧ on interior faces, where Ā is the mean of A between the two cells' means.
 *
 * P is (cell, species, basis function), with ghosts, and `eta` is (face, species). A ties GROUP species to each other.
 * It is (face, side, i, j in the group of i, sample), and its two sides sum to Ā. Sample 0 is at the means. For a
 * Jacobian, sample 1 + j has moved that side's mean of each group's species j, and sample 1 + GROUP + j the other side's.
 */
#include "../../physics/assembly/faces.h"

enum { n = N * SIZE };

#define HALF(side, i, j, sample) A[(((side) * N + (i)) * GROUP + (j)) * samples + (sample)]
#define MEAN_A(i, j) (HALF(0, i, j, 0) + HALF(1, i, j, 0))

/* The states for A on so many `faces`: each side's `own` mean and the `other`, as
 * (face, side, species, sample). `means` and their `steps` are (cell, species). */
void states(const Faces* f, long count, const int* faces, long samples, const double* means, const double* steps, double* own,
            double* other) {
  EACH(listed, count) EACH(side, 2) EACH(j, N) EACH(sample, samples) {
    const long face = faces[listed], here = CELL(side) * N + j, there = CELL(1 - side) * N + j;
    *own++ = means[here] + (sample == 1 + j % GROUP ? steps[here] : 0);
    *other++ = means[there] + (sample == 1 + GROUP + j % GROUP ? steps[there] : 0);
  }
}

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

/* The derivative for so many `faces`, for which A is listed, as (face, group, side, i, a, side, j, b).
 * With one sample, Ā is held fixed. `averages` (cell, b) gives a cell's mean. */
void jacobian(const Faces* f, long count, const int* faces, long samples, const double* eta, const double* P, const double* A,
              const double* steps, const double* averages, double* out) {
  double tested[2][N][SIZE], jumps[2][SIZE][2][SIZE], dA[2][GROUP][GROUP][GROUP] = {0};
  for (; count--; A += 2 * N * GROUP * samples) {
    const long face = *faces++;
    test_jumps(f, face, P, tested);
    EACH(side, 2) EACH(a, SIZE) EACH(other, 2) EACH(b, SIZE) {
      double sum = 0;
      EACH(p, POINTS) sum += f->weights[face * POINTS + p] * TABLE(side)[a * POINTS + p] * TABLE(other)[b * POINTS + p];
      jumps[side][a][other][b] = side == other ? sum : -sum;
    }
    for (long s = 0; s < N; s += GROUP) { /* the group's first species */
      if (samples > 1) EACH(side, 2) EACH(i, GROUP) EACH(l, GROUP) EACH(j, GROUP) {
        const double own = HALF(side, s + i, l, 1 + j) - HALF(side, s + i, l, 0);
        const double other = HALF(1 - side, s + i, l, 1 + GROUP + j) - HALF(1 - side, s + i, l, 0);
        dA[side][i][l][j] = (own + other) / steps[CELL(side) * N + s + j];
      }
      EACH(side, 2) EACH(i, GROUP) EACH(a, SIZE) EACH(other, 2) EACH(j, GROUP) {
        const double factor = eta[face * N + s + i], mean = MEAN_A(s + i, j);
        double through_A = 0;
        EACH(l, GROUP) through_A += dA[other][i][l][j] * tested[side][s + l][a];
        EACH(b, SIZE) *out++ = factor * (mean * jumps[side][a][other][b] + through_A * averages[CELL(other) * SIZE + b]);
      }
    }
  }
}
