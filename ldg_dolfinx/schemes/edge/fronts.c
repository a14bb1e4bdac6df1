/* What the control of the steps asks of the cells. W and moments are (cell, species, basis function). */
#include <math.h>
#include "parts.h"

typedef struct {
  long cells, face_count;
  const Parts* parts;
  const double* numbers;    /* the constant basis function, STEEP */
  const double* volumes;    /* (cell) */
  const double* stress;     /* (basis function): its weight in the steepness of w */
  const int* faces;         /* (face, 2): all pairs of neighbours, ghosts included */
} Cells;

/* Fill `distances` (cell, species) with 0 where w − V is steep in its `scale` (species), and with `most` elsewhere. */
void steep(const Cells* c, const double* W, const double* V, const double* scale, double most, double* distances) {
  EACH(cell, c->cells) EACH(i, N) {
    double square = 0;
    EACH(a, SIZE) {
      const double slope = c->stress[a] * (W[(cell * N + i) * SIZE + a] - V[(cell * N + i) * SIZE + a]);
      square += slope * slope;
    }
    *distances++ = c->parts->bounded[i] && sqrt(square) > c->numbers[1] * scale[i] ? 0 : most;
  }
}

/* Lower the `distances`, which include the ghosts, to one more than any neighbour's, in so many rounds. */
void spread(const Cells* c, long rounds, double* distances) {
  EACH(round, rounds) EACH(face, c->face_count) EACH(i, N) {
    double *first = distances + c->faces[2 * face] * N + i, *second = distances + c->faces[2 * face + 1] * N + i;
    if (*first > *second + 1) *first = *second + 1;
    if (*second > *first + 1) *second = *first + 1;
  }
}

/* By part, the mass that the means of the moments U lack to be admissible. */
void shortfall(const Cells* c, const double* U, double* out) {
  EACH(j, PARTS) out[j] = 0;
  EACH(cell, c->cells) {
    double means[N];
    EACH(i, N) means[i] = U[(cell * N + i) * SIZE] / (c->numbers[0] * c->volumes[cell]);
    EACH(j, PARTS) if (c->parts->bounded[j]) out[j] += c->volumes[cell] * fmax(-part_of(c->parts, j, means), 0);
  }
}

/* Whether species feed each other in a cycle, by the matrix T. */
static int has_cycle(double T[N][N]) {
  int reaches[N][N], any = 0;
  EACH(i, N) EACH(j, N) reaches[i][j] = i != j && T[i][j] != 0;
  EACH(k, N) EACH(i, N) EACH(j, N) reaches[i][j] |= reaches[i][k] & reaches[k][j];
  EACH(i, N) any |= reaches[i][i];
  return any;
}

/* Look at the resolved cells in which a part lies between `traces` and `small`, and has grown since `before`, if that is
 * given. The `amounts` and `before` are (cell, part), and `tangent` is ∂f/∂ρ as (cell, i, j).
 *
 * `best` gets the fastest rate at which a species there multiplies itself, or the one that was seen over `dt` if that
 * is less. Where a cycle of feeding may be faster, the tangent among the species present is listed in `cycles`
 * instead, with the rate that was seen in `limits`. Return how many those are. */
long growth(const Cells* c, const double* distances, const double* traces, const double* small, const double* amounts,
            const double* before, double dt, const double* tangent, double* best, double* cycles, double* limits) {
  long count = 0;
  *best = 0;
  EACH(cell, c->cells) {
    const double *now = amounts + cell * PARTS, *then = before ? before + cell * PARTS : now;
    double factor = 1, T[N][N], own = 0, by_rows = -INFINITY, by_columns = -INFINITY;
    int resolved = 0;
    EACH(i, N) resolved |= distances[cell * N + i] > 1;
    EACH(j, PARTS) if (then[j] > traces[j] && now[j] < small[j]) factor = fmax(factor, before ? now[j] / then[j] : INFINITY);
    if (!resolved || factor == 1) continue;
    EACH(i, N) EACH(j, N) T[i][j] = fabs(now[i]) > traces[i] && fabs(now[j]) > traces[j] ? tangent[(cell * N + i) * N + j] : 0;
    EACH(i, N) { /* Gershgorin's discs */
      double row = T[i][i], column = T[i][i];
      EACH(j, N) if (j != i) row += fabs(T[i][j]), column += fabs(T[j][i]);
      own = fmax(own, T[i][i]), by_rows = fmax(by_rows, row), by_columns = fmax(by_columns, column);
    }
    if (fmin(by_rows, by_columns) > 0 && has_cycle(T)) {
      EACH(i, N) EACH(j, N) *cycles++ = T[i][j];
      limits[count++] = log(factor) / dt;
    } else *best = fmax(*best, fmin(own, log(factor) / dt));
  }
  return count;
}
