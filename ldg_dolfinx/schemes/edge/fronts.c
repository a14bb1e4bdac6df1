/* The loops of fronts.py: the distances from unresolved cells, the mass that is lacking, and the growth of seeds.
 *
 * Coefficients and moments are (owned cell, species, basis function), and distances are (cell, species).
 */
#include <math.h>
#include "parts.h"

typedef struct {
  double constant;  /* the value of the first basis function */
  double steep;     /* STEEP of base/thresholds.py */
} Numbers;

typedef struct {
  long owned_cells;
  long pair_count;
  const Parts* parts;
  const Numbers* numbers;
  const double* volumes;         /* (owned cell): ∫ω */
  const double* degree_weights;  /* (basis function): its weight in the steepness of w */
  const int* pairs;              /* (pair, 2): all neighbouring cells, ghosts included */
} Mesh;

/* Set the owned cells' `distances` to 0 where a bounded species has a steep w − V, and to `farthest` elsewhere.
 *
 * `scales` (species) has the scale of w.
 */
void mark_steep_cells(const Mesh* mesh, const double* W, const double* V, const double* scales, double farthest,
                      double* distances) {
  EACH(cell, mesh->owned_cells) EACH(i, N) {
    double square = 0;
    EACH(a, SIZE) {
      const long entry = (cell * N + i) * SIZE + a;
      const double slope = mesh->degree_weights[a] * (W[entry] - V[entry]);
      square += slope * slope;
    }
    const int is_steep = mesh->parts->bounded[i] && sqrt(square) > mesh->numbers->steep * scales[i];
    distances[cell * N + i] = is_steep ? 0 : farthest;
  }
}

/* Lower the `distances`, which include the ghosts, to at most one more than any neighbour's, in so many sweeps. */
void spread_distances(const Mesh* mesh, long sweeps, double* distances) {
  EACH(sweep, sweeps) EACH(pair, mesh->pair_count) EACH(i, N) {
    double* first = distances + mesh->pairs[2 * pair] * N + i;
    double* second = distances + mesh->pairs[2 * pair + 1] * N + i;
    if (*first > *second + 1) *first = *second + 1;
    if (*second > *first + 1) *second = *first + 1;
  }
}

/* Put into `masses` (part) what the owned cells' means lack to be admissible, for the moments U. */
void find_lacking_masses(const Mesh* mesh, const double* U, double* masses) {
  EACH(j, PARTS) masses[j] = 0;
  EACH(cell, mesh->owned_cells) {
    double means[N];
    EACH(i, N) means[i] = U[(cell * N + i) * SIZE] / (mesh->numbers->constant * mesh->volumes[cell]);
    EACH(j, PARTS) {
      if (mesh->parts->bounded[j]) masses[j] += mesh->volumes[cell] * fmax(-part_of(mesh->parts, j, means), 0);
    }
  }
}

/* Return whether species feed each other in a cycle, by the transitive closure of a `tangent` ∂f/∂ρ. */
static int has_cycle(double tangent[N][N]) {
  int is_fed_by[N][N];
  EACH(i, N) EACH(j, N) is_fed_by[i][j] = i != j && tangent[i][j] != 0;
  EACH(k, N) EACH(i, N) EACH(j, N) is_fed_by[i][j] |= is_fed_by[i][k] & is_fed_by[k][j];
  int feeds_itself = 0;
  EACH(i, N) feeds_itself |= is_fed_by[i][i];
  return feeds_itself;
}

/* Return a bound on the real parts of a matrix's eigenvalues, from Gershgorin's discs by rows and by columns. */
static inline double gershgorin_bound(double matrix[N][N]) {
  double by_rows = -INFINITY;
  double by_columns = -INFINITY;
  EACH(i, N) {
    double row = matrix[i][i];
    double column = matrix[i][i];
    EACH(j, N) {
      if (j == i) continue;
      row += fabs(matrix[i][j]);
      column += fabs(matrix[j][i]);
    }
    by_rows = fmax(by_rows, row);
    by_columns = fmax(by_columns, column);
  }
  return fmin(by_rows, by_columns);
}

/* Return the largest factor by which a seed has grown in one cell, or 1 if none has. All arrays are (part).
 *
 * A seed is a part that was above its trace, and is still below its threshold. If the `earlier` means are null, any
 * seed counts as having grown without limit.
 */
static inline double growth_factor(const double* means, const double* earlier, const double* traces,
                                   const double* thresholds) {
  const double* start = earlier ? earlier : means;
  double factor = 1;
  EACH(j, PARTS) {
    const int is_seed = start[j] > traces[j] && means[j] < thresholds[j];
    if (is_seed) factor = fmax(factor, earlier ? means[j] / earlier[j] : INFINITY);
  }
  return factor;
}

/* Find how fast reactions multiply the seeds in the resolved cells, and return the number of cells with a cycle.
 *
 * `traces` and `thresholds` are (part). The `means` are (cell, part), as are those of a time `dt` before, the
 * `earlier_means`, which may be null. `tangents` (cell, i, j) has ∂f/∂ρ at the means.
 *
 * `fastest` gets the largest rate at which a species multiplies itself in a cell with a growing seed, but at most the
 * rate that was observed there. Where a cycle of feeding may be faster, the eigenvalues are left to the caller: the
 * tangent among the species present is appended to `cyclic_tangents` (listed cell, i, j), and the observed rate to
 * `observed_rates`.
 */
long find_growth(const Mesh* mesh, const double* distances, const double* traces, const double* thresholds,
                 const double* means, const double* earlier_means, double dt, const double* tangents, double* fastest,
                 double* cyclic_tangents, double* observed_rates) {
  long listed = 0;
  *fastest = 0;
  EACH(cell, mesh->owned_cells) {
    const double* now = means + cell * PARTS;
    const double* earlier = earlier_means ? earlier_means + cell * PARTS : 0;
    /* For some species, the cell must neither be unresolved nor lie next to one that is. */
    int is_resolved = 0;
    EACH(i, N) is_resolved |= distances[cell * N + i] > 1;
    const double factor = growth_factor(now, earlier, traces, thresholds);
    if (!is_resolved || factor == 1) continue;

    double tangent[N][N];
    EACH(i, N) EACH(j, N) {
      const int are_present = fabs(now[i]) > traces[i] && fabs(now[j]) > traces[j];
      tangent[i][j] = are_present ? tangents[(cell * N + i) * N + j] : 0;
    }
    const double observed_rate = log(factor) / dt;
    if (gershgorin_bound(tangent) > 0 && has_cycle(tangent)) {
      EACH(i, N) EACH(j, N) cyclic_tangents[(listed * N + i) * N + j] = tangent[i][j];
      observed_rates[listed] = observed_rate;
      ++listed;
    } else {
      double own_rate = 0;
      EACH(i, N) own_rate = fmax(own_rate, tangent[i][i]);
      *fastest = fmax(*fastest, fmin(own_rate, observed_rate));
    }
  }
  return listed;
}
