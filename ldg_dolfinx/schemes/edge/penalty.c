/* The Jacobian of the penalty η Ā ⟦P⟧ on interior faces, where Ā is the mean of A between the two cells' means.
 *
 * Each side of a face gives one half of Ā. A ties GROUP species to each other, so a face's `halves` are
 * (side, i, j in the group of i, sample). Sample 0 is taken at the means. The others, if there are any, serve for
 * difference quotients: sample 1 + j has moved that side's own mean of each group's species j, and sample 1 + GROUP + j
 * the other side's.
 *
 * P is (cell, species, basis function). The cells' `means` and the `steps` of the differences are (cell, species). All
 * three have ghosts. The macros CELL and TABLE of faces.h read the variables `f` and `face`.
 */
#include "../../physics/assembly/faces.h"

enum { AT_MEANS = 0, OWN_MOVED = 1, OTHER_MOVED = 1 + GROUP };

/* Return the samples of the entry (i, j) in one side's half of Ā. */
static inline const double* samples_of(const double* halves, long samples, long side, long i, long j) {
  return halves + ((side * N + i) * GROUP + j) * samples;
}

/* Fill in the states at which the halves of Ā are to be sampled, for a list of `count` faces.
 *
 * `own` gets each side's own mean and `other` the other side's, as (listed face, side, species, sample).
 */
void sample_states(const Faces* f, long count, const int* faces, long samples, const double* means, const double* steps,
                   double* own, double* other) {
  EACH(listed, count) EACH(side, 2) EACH(j, N) EACH(sample, samples) {
    const long face = faces[listed];
    const long here = CELL(side) * N + j;
    const long there = CELL(1 - side) * N + j;
    *own++ = means[here] + (sample == OWN_MOVED + j % GROUP ? steps[here] : 0);
    *other++ = means[there] + (sample == OTHER_MOVED + j % GROUP ? steps[there] : 0);
  }
}

/* Put ∫ ⟦P_j⟧ ⟦φ_a⟧ over a face into `jump_moments` (side, j, a), for the basis functions of each side. */
static void find_jump_moments(const Faces* f, long face, const double* P, double jump_moments[2][N][SIZE]) {
  EACH(j, N) {
    const double* first = P + (CELL(0) * N + j) * SIZE;
    const double* second = P + (CELL(1) * N + j) * SIZE;
    double jump[POINTS] = {0};
    /* The constants are subtracted on their own, so that equal ones cancel exactly. */
    EACH(p, POINTS) jump[p] = (first[0] - second[0]) * f->tables[0];
    for (long a = 1; a < SIZE; ++a) {
      EACH(p, POINTS) jump[p] += first[a] * TABLE(0)[a * POINTS + p] - second[a] * TABLE(1)[a * POINTS + p];
    }
    EACH(p, POINTS) jump[p] *= f->weights[face * POINTS + p];
    EACH(side, 2) EACH(a, SIZE) {
      double sum = 0;
      EACH(p, POINTS) sum += jump[p] * TABLE(side)[a * POINTS + p];
      jump_moments[side][j][a] = side ? -sum : sum;
    }
  }
}

/* Put ∫ ⟦φ_a⟧ ⟦φ_b⟧ over a face into `jump_matrix` (side, a, side, b). */
static inline void find_jump_matrix(const Faces* f, long face, double jump_matrix[2][SIZE][2][SIZE]) {
  EACH(side, 2) EACH(a, SIZE) EACH(other, 2) EACH(b, SIZE) {
    double sum = 0;
    EACH(p, POINTS) sum += f->weights[face * POINTS + p] * TABLE(side)[a * POINTS + p] * TABLE(other)[b * POINTS + p];
    jump_matrix[side][a][other][b] = side == other ? sum : -sum;
  }
}

/* Put the derivative of Ā_il in each side's mean of species j into `dA` (side, i, l, j).
 *
 * The species are those of the group that begins with `first`. A side's mean enters both halves of Ā.
 */
static inline void differentiate_A(const Faces* f, long face, long first, long samples, const double* halves,
                                   const double* steps, double dA[2][GROUP][GROUP][GROUP]) {
  EACH(side, 2) EACH(i, GROUP) EACH(l, GROUP) EACH(j, GROUP) {
    const double* own_half = samples_of(halves, samples, side, first + i, l);
    const double* other_half = samples_of(halves, samples, 1 - side, first + i, l);
    const double own_change = own_half[OWN_MOVED + j] - own_half[AT_MEANS];
    const double other_change = other_half[OTHER_MOVED + j] - other_half[AT_MEANS];
    dA[side][i][l][j] = (own_change + other_change) / steps[CELL(side) * N + first + j];
  }
}

/* Put the derivative for a list of `count` faces into `out` (listed face, group, side, i, a, side, j, b).
 *
 * `all_halves` has the halves of each listed face. With one sample, Ā is held fixed. `eta` is (face, species), and
 * `averages` (cell, b) has the weights of the coefficients in a cell's mean.
 */
void jacobian(const Faces* f, long count, const int* faces, long samples, const double* eta, const double* P,
              const double* all_halves, const double* steps, const double* averages, double* out) {
  double jump_moments[2][N][SIZE];
  double jump_matrix[2][SIZE][2][SIZE];
  double dA[2][GROUP][GROUP][GROUP] = {0};
  EACH(listed, count) {
    const long face = faces[listed];
    const double* halves = all_halves + listed * 2 * N * GROUP * samples;
    find_jump_moments(f, face, P, jump_moments);
    find_jump_matrix(f, face, jump_matrix);
    for (long first = 0; first < N; first += GROUP) {  /* the group's first species */
      if (samples > 1) differentiate_A(f, face, first, samples, halves, steps, dA);
      EACH(side, 2) EACH(i, GROUP) EACH(a, SIZE) EACH(other, 2) EACH(j, GROUP) {
        const double factor = eta[face * N + first + i];
        const double mean_A = samples_of(halves, samples, 0, first + i, j)[AT_MEANS] +
                              samples_of(halves, samples, 1, first + i, j)[AT_MEANS];
        double through_A = 0;
        EACH(l, GROUP) through_A += dA[other][i][l][j] * jump_moments[side][first + l][a];
        EACH(b, SIZE) {
          *out++ = factor * (mean_A * jump_matrix[side][a][other][b] + through_A * averages[CELL(other) * SIZE + b]);
        }
      }
    }
  }
}
