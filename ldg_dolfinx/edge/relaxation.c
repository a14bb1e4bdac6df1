/* The terms of relaxation.py, cell by cell.
 *
 * P, R and moments are (cell, species, basis function). Both routines take:
 *   fading       (cell, species): the rate at which R decays
 *   flattening   (cell) or null: the rate at which P decays to its mean
 *   traces       (part): what does not react
 *   before, now  (cell, i, j): ∂f/∂ρ at the means, before the stage and at the iterate
 *   stored       (cell, species): the means of P
 *   amounts      (cell, part): the admissible parts that stand for those
 */
#include <math.h>
#include <string.h>
#include "parts.h"

enum { n = N * SIZE };

typedef struct {
  long cells;
  const Parts* parts;
  const double* constant;  /* the first basis function */
  const double* mass;      /* (cell, a, b): ∫ωφφ */
  const int* species;      /* (component): 0 for a field */
} Cells;

/* How f changes with part j, if that drains the part. Return whether it does. */
static int restoring(const Parts* parts, long j, const double* amounts, const double* tangent, double* out) {
  double along[N], drain = 0;
  direction(parts, j, amounts, along);
  EACH(i, N) {
    out[i] = 0;
    EACH(l, N) out[i] += tangent[i * N + l] * along[l];
    drain += parts->slopes[j * N + i] * out[i];
  }
  return drain < 0;
}

/* The mass matrix of functions less their means, for a and b above 0. */
static double without_mean(const double* M, long a, long b) { return M[a * SIZE + b] - M[a] * M[b] / M[0]; }

/* Add the moments of the reactions to `gain`, and those of fading and flattening, which have no mean, to `loss`. */
void residual(const Cells* c, const double* fading, const double* flattening, const double* traces, const double* before,
              const double* stored, const double* amounts, const double* now, const double* P, const double* R,
              double* restrict gain, double* restrict loss) {
  for (long cell = 0; cell < c->cells; ++cell, P += n, R += n, gain += n, loss += n) {
    const double* M = c->mass + cell * SIZE * SIZE;
    EACH(j, N) EACH(a, SIZE) if (R[j * SIZE + a]) {
      const double relaxed = R[j * SIZE + a];
      loss[j * SIZE + a] += fading[cell * N + j] * relaxed;
      if (fabs(relaxed) > traces[j] * M[0]) EACH(i, N) gain[i * SIZE + a] += before[(cell * N + i) * N + j] * relaxed;
    }
    EACH(j, PARTS) if (c->parts->bounded[j]) {
      double beyond = part_of(c->parts, j, stored + cell * N) + traces[j], response[N];
      if (beyond < 0 && restoring(c->parts, j, amounts + cell * PARTS, now + cell * N * N, response))
        EACH(i, N) EACH(a, SIZE) gain[i * SIZE + a] += beyond * response[i] * M[a] / *c->constant;
    }
    if (flattening && flattening[cell]) EACH(i, N) if (c->species[i]) EACH(a, SIZE) EACH(b, SIZE)
      if (a && b) loss[i * SIZE + a] += flattening[cell] * without_mean(M, a, b) * P[i * SIZE + b];
  }
}

/* Of so many `cells`, keep those in which the loss less the gain depends on P, and return how many they are. `out` gets
 * that derivative for the `pairs` (pair, 2) of species, as (cell, pair, a, b). `dR` (slot, n, n) is that of R, in the
 * cells whose entry in `slots` is not −1. */
long jacobian(const Cells* c, const double* fading, const double* flattening, const double* traces, const double* before,
              const double* stored, const double* amounts, const double* now, const int* slots, const double* dR,
              long pair_count, const int* pairs, long count, int* cells, double* restrict out) {
  long kept = 0;
  EACH(listed, count) {
    const long cell = cells[listed];
    const double* M = c->mass + cell * SIZE * SIZE;
    const int steep = slots[cell] >= 0, flat = flattening && flattening[cell];
    double sinks[N][N] = {0}, response[N];
    int empty = 0;
    /* Among traces too, or Newton's method would step over the sink that lies just above them. */
    EACH(j, PARTS) if (c->parts->bounded[j] && part_of(c->parts, j, stored + cell * N) < 2 * traces[j])
      if (restoring(c->parts, j, amounts + cell * PARTS, now + cell * N * N, response)) {
        EACH(i, N) EACH(l, N) sinks[i][l] += response[i] * c->parts->slopes[j * N + l];
        empty = 1;
      }
    if (!(steep || flat || empty)) continue;
    for (long pair = 0; pair < pair_count; ++pair, out += SIZE * SIZE) {
      const long i = pairs[2 * pair], j = pairs[2 * pair + 1];
      const double sink = sinks[i][j] / M[0];
      EACH(a, SIZE) EACH(b, SIZE) out[a * SIZE + b] = -sink * M[a] * M[b];
      if (flat && i == j && c->species[i]) EACH(a, SIZE) EACH(b, SIZE)
        if (a && b) out[a * SIZE + b] += flattening[cell] * without_mean(M, a, b);
      if (steep) EACH(l, N) {
        const double rate = (i == l) * fading[cell * N + i] - before[(cell * N + i) * N + l];
        const double* slopes = dR + ((long)slots[cell] * N + l) * SIZE * n + j * SIZE;
        if (rate) EACH(a, SIZE) EACH(b, SIZE) out[a * SIZE + b] += rate * slopes[a * n + b];
      }
    }
    cells[kept++] = cell;
  }
  return kept;
}
