/* Finding the w that belongs to a stored density P, by Newton's method in each cell.
 *
 * The equations are ∫ωu(w)φ + R(w) = ∫ωPφ. moments.py explains them, and relaxation.h has R and the types.
 *
 * All cells of a pack are solved at once, one in each lane. A lane that is done stands still, so no cell depends on the
 * others in its pack. A flag by lane is a vector that holds 1 or 0.
 */
#include "relaxation.h"

/* The entropy ties GROUP species to each other, so the Jacobian has a square block for each group. Newton's linear
 * system is (group, row, column), with the right-hand side as its last column. */
enum { GROUP_LENGTH = GROUP * SIZE, SYSTEM_WIDTH = GROUP_LENGTH + 1 };

/* The most iterations of a solve, and of the first try at a confined w, which starts from the unconfined one. */
enum { MOST_ITERATIONS = 100, MOST_WARM_ITERATIONS = 30 };

/* A bounded part whose mean is below this share of its root mean square is not confined. It has no peak, and no mass
 * that would fix its w between the points at which the confinement acts. */
#define NEARLY_EMPTY 1e-3

/* The diagonal of u' is raised by this share. Where no solvent is left, nothing else makes the Jacobian regular. */
#define DIAGONAL_SHIFT 1e-15

/* A residual is round-off if it is below this share of the terms that it is made of. Among those, u(w) counts with the
 * first of the two weights, and what only the higher moments have with the second. */
#define RESIDUAL_ROUND_OFF 2e-15
#define WEIGHT_OF_U 4.0
#define WEIGHT_OF_HIGHER_TERMS 8.0

/* A step is cut back if the slope at its end is OVERSHOOT times steeper than at its start. The share of it that is kept
 * lies between LEAST_KEPT and MOST_KEPT. */
#define OVERSHOOT 2.0
#define LEAST_KEPT 0.1
#define MOST_KEPT 0.5

/* A small update, in the scale of w, leaves an error of its square, or round-off that no further one would lower.
 * Below LAST_UPDATE it ends the iteration at once if there is no relaxation. If there is one, R must follow the update:
 * below LAST_RELAXED_UPDATE the iteration ends after one more residual. */
#define LAST_UPDATE 5e-8
#define LAST_RELAXED_UPDATE 1e-9

/* A failed solve is repeated with so many softer confinements first. Each has SOFTENING times the next one's margin. */
enum { SOFTER_CONFINEMENTS = 2, SOFTENING = 10 };

/* Fill a pack's `kappa` and `is_present` from its `means` and the higher coefficients of P. */
INLINE void find_magnitudes(Pack* pack, const lanes* P) {
  const Parts* parts = pack->space->parts;
  const double constant = pack->space->numbers->constant;
  EACH(j, PARTS) {
    const double* slopes = parts->slopes + j * N;
    lanes square = pack->means[j] * pack->means[j];
    EACH_HIGHER(a) {
      lanes coefficient = {0};
      EACH(i, N) {
        if (slopes[i]) coefficient += constant * slopes[i] * P[i * SIZE + a];
      }
      square += coefficient * coefficient;
    }
    pack->kappa[j] = LANEWISE(sqrt(square[l]));
    pack->is_present[j] = LANEWISE(!parts->bounded[j] || pack->means[j][l] > NEARLY_EMPTY * pack->kappa[j][l]);
  }
}

/* Fill a pack's `target` with the moments of P, after shifting P so that it has the admissible mean.
 *
 * M is the mass matrix (a, b) if it `is_dense`. Otherwise M[0] is its factor.
 */
INLINE void find_target(Pack* pack, const lanes* P, const lanes* M, int is_dense) {
  const double constant = pack->space->numbers->constant;
  EACH(i, N) {
    const lanes* coefficients = P + i * SIZE;
    lanes* target = pack->target + i * SIZE;
    lanes first_coefficient = pack->means[i] / constant;
    target[0] = M[0] * first_coefficient;
    if (!is_dense) {
      EACH_HIGHER(a) target[a] = M[0] * coefficients[a];
      continue;
    }
    /* With a dense matrix, the higher basis functions add to the mean too. */
    lanes from_higher = {0};
    EACH_HIGHER(b) from_higher += M[b] * coefficients[b];
    first_coefficient -= from_higher / M[0];
    EACH_HIGHER(a) {
      target[a] = M[a] * first_coefficient;
      EACH_HIGHER(b) target[a] += M[a * SIZE + b] * coefficients[b];
    }
  }
}

/* Set up the equations of a pack whose `index` and `cells` are set.
 *
 * `all_P` is (cell, species, basis function), and `all_means` (cell, part) has the admissible means.
 */
static void set_up_pack(Pack* pack, const double* all_P, const double* all_means) {
  const Space* space = pack->space;
  const double constant = space->numbers->constant;
  const long slot = space->mass_slots[pack->index];
  const int is_dense = slot >= 0;
  const lanes* M = is_dense ? space->mass_matrices + slot * SIZE * SIZE : space->mass_factors + pack->index;
  pack->margin = space->numbers->margin;
  pack->V = space->potential + pack->index * CELL_LENGTH;
  pack->volume = M[0] / (constant * constant);

  lanes P[CELL_LENGTH];
  gather(CELL_LENGTH, all_P, pack->cells, P);
  gather(PARTS, all_means, pack->cells, pack->means);
  if (pack->all_allowances) gather(ALLOWANCE_ENTRIES * PARTS, pack->all_allowances, pack->cells, *pack->allowances);
  find_magnitudes(pack, P);
  find_target(pack, P, M, is_dense);
}

/* The work space of Newton's method. */
typedef struct {
  lanes* system;  /* (group, row, SYSTEM_WIDTH) */
  lanes* w;       /* (species, point) */
  lanes* u;       /* (species, point), times the weights */
  lanes* du;      /* (species, species of its group, point): u' times the weights */
  lanes* spare;   /* all that follows them */
} NewtonWork;

/* The residual of the equations at some W. Its vectors are (species, basis function). */
typedef struct {
  lanes* values;           /* ∫ωu(w)φ + R(w) − target */
  lanes* R;
  int has_relaxation;      /* whether R is other than 0 in any lane */
  lanes relaxation_size;   /* It is 0 only in the lanes that have no R. */
  lanes beyond_round_off;  /* a flag: whether any of the values is more than round-off */
} Residual;

/* Fill the `residual` at W. The work space is left with u and u' there. */
INLINE void find_residual(const Pack* pack, const lanes* W, const NewtonWork* work, Residual* residual) {
  const Numbers* numbers = pack->space->numbers;
  const double constant = numbers->constant;
  at_points(pack->quadrature, N, W, work->w);
  lanes* kernel_arrays[] = {work->w, work->u, work->du};
  evaluate(pack->quadrature, pack->kernel, pack->space->settings, pack->index, 1, 2, kernel_arrays);
  residual->has_relaxation = find_relaxation(pack, W, residual->R, NULL, 0);
  moments(pack->quadrature, N, work->u, residual->values);

  residual->beyond_round_off = ALL(0);
  residual->relaxation_size = ALL(0);
  EACH(i, N) {
    /* Round-off in w changes u by u'·|w|. */
    const lanes w_size = constant * magnitude(W[i * SIZE]);
    const lanes* diagonal = work->du + (i * GROUP + i % GROUP) * POINTS;
    lanes u_terms = {0};
    EACH(q, POINTS) u_terms += WEIGHT_OF_U * magnitude(work->u[i * POINTS + q]) + diagonal[q] * w_size;
    /* The confinement magnifies the round-off of w. */
    lanes R_terms = {0};
    if (residual->has_relaxation) {
      EACH_HIGHER(a) R_terms += magnitude(residual->R[i * SIZE + a]) / numbers->margin;
    }
    residual->relaxation_size += R_terms;
    const lanes higher_terms = pack->volume * pack->kappa[i] + R_terms;
    EACH(a, SIZE) {
      const long entry = i * SIZE + a;
      residual->values[entry] += residual->R[entry] - pack->target[entry];
      const double higher_weight = a ? WEIGHT_OF_HIGHER_TERMS : 0;
      const lanes round_off = RESIDUAL_ROUND_OFF * constant * (u_terms + higher_weight * higher_terms);
      const lanes size = magnitude(residual->values[entry]);
      residual->beyond_round_off = WHERE(size <= round_off, residual->beyond_round_off, ALL(1));
    }
  }
}

/* Fill the square blocks of the `system` with the mass matrices weighted by `du`, whose diagonal it shifts. */
SIZED void put_weighted_masses(const Cells* quadrature, lanes* du, lanes* system, lanes* spare) {
  EACH(i, N) EACH(q, POINTS) du[(i * GROUP + i % GROUP) * POINTS + q] *= 1 + DIAGONAL_SHIFT;
  EACH(group, N / GROUP) {
    const View block = {system + group * GROUP_LENGTH * SYSTEM_WIDTH, SYSTEM_WIDTH, 1};
    mass(quadrature, GROUP, du + group * GROUP * GROUP * POINTS, SET, block, spare);
  }
}

/* Find Newton's `update`, which is to be subtracted from W. `find_residual` must have been called for that W. */
INLINE void find_update(const Pack* pack, const lanes* W, const NewtonWork* work, const Residual* residual,
                        lanes* update) {
  lanes* system = work->system;
  put_weighted_masses(pack->quadrature, work->du, system, work->spare);
  if (residual->has_relaxation) find_relaxation(pack, W, residual->R, system, SYSTEM_WIDTH);
  EACH(row, CELL_LENGTH) system[row * SYSTEM_WIDTH + GROUP_LENGTH] = residual->values[row];
  EACH(group, N / GROUP) solve(GROUP_LENGTH, SYSTEM_WIDTH, system + group * GROUP_LENGTH * SYSTEM_WIDTH);
  EACH(row, CELL_LENGTH) update[row] = system[row * SYSTEM_WIDTH + GROUP_LENGTH];
}

/* Return the largest change of w that an `update` makes at any point, in the scale of w.
 *
 * `damping` gets the share of the update that changes no bounded species by more than LARGEST_CHANGE. `values` is work
 * space (species, point).
 */
INLINE lanes measure_update(const Pack* pack, const lanes* W, const lanes* update, lanes* values, lanes* damping) {
  const Space* space = pack->space;
  const double largest_change = space->numbers->largest_change;
  at_points(pack->quadrature, N, update, values);
  lanes largest = {0};
  *damping = ALL(1);
  EACH(i, N) {
    lanes change = {0};
    EACH(q, POINTS) change = larger(magnitude(values[i * POINTS + q]), change);
    /* A signed species may have outgrown its scale, so its own size is added to that. */
    lanes own_size = {0};
    if (!space->parts->bounded[i]) {
      EACH(a, SIZE) own_size += magnitude(W[i * SIZE + a]);
    }
    change *= pack->inverse_scales[i] / (1 + own_size * pack->inverse_scales[i]);
    largest = larger(change, largest);
    if (space->parts->bounded[i]) {
      *damping = WHERE(change * *damping > largest_change, largest_change / change, *damping);
    }
  }
  return largest;
}

/* Return the product of a `residual` and a `step` of W, or 0 if w is not confined.
 *
 * The equations are the gradient of a convex function, so this is the slope of that function along the step. It is
 * scaled so that each species that is bounded or in doubt counts alike.
 */
static lanes slope_along(const Pack* pack, const lanes* residual, const lanes* step) {
  lanes sum = {0};
  if (!pack->all_allowances) return sum;
  EACH(i, N) {
    const lanes kappa = pack->kappa[i];
    const lanes relevance = pack->allowances[i][DOUBT] + (double)pack->space->parts->bounded[i];
    const lanes weight =
        LANEWISE(relevance[l] > NEARLY_UNRESOLVED && kappa[l] > 0 ? pack->inverse_scales[i] / kappa[l] : 0);
    EACH(a, SIZE) sum += weight * residual[i * SIZE + a] * step[i * SIZE + a];
  }
  return sum;
}

/* Return the share of the last step to keep: in the lanes that `overshot`, as if the slope grew with its cube.
 *
 * The slopes are those of `slope_along` at the step's start and at its end. The other lanes keep all.
 */
INLINE lanes share_to_keep(lanes overshot, lanes first_slope, lanes last_slope) {
  if (!any_of(1, &overshot)) return ALL(1);
  return LANEWISE(overshot[l] ? fmax(fmin(cbrt(-first_slope[l] / last_slope[l]), MOST_KEPT), LEAST_KEPT) : 1);
}

/* Run Newton's method on W in the lanes that are flagged as `unsolved`, and return whether none is left.
 *
 * A lane's flag is cleared once it has reached round-off.
 */
static int run_newton(const Pack* pack, lanes* W, lanes* unsolved, long most_iterations) {
  lanes* spare = pack->quadrature->work;
  NewtonWork work;
  work.system = TAKE(CELL_LENGTH * SYSTEM_WIDTH);
  work.w = TAKE(N * POINTS);
  work.u = TAKE(N * POINTS);
  work.du = TAKE(N * GROUP * POINTS);
  work.spare = spare;
  lanes values[CELL_LENGTH], R[CELL_LENGTH];
  Residual residual = {.values = values, .R = R};
  lanes step[CELL_LENGTH] = {0};  /* what was last subtracted from W */
  lanes first_slope = {0};        /* along that step, at its start */
  lanes has_stalled = {0};

  EACH(iteration, most_iterations) {
    find_residual(pack, W, &work, &residual);
    *unsolved *= residual.beyond_round_off * (1 - has_stalled);
    const lanes is_worth_solving = WHERE(magnitude(W[0]) < INFINITY, *unsolved, ALL(0));
    if (!any_of(1, &is_worth_solving)) break;

    /* A step that ends on a far steeper slope than it began on has run into the confinement. */
    const lanes last_slope = residual.has_relaxation ? slope_along(pack, values, step) : ALL(0);
    const lanes overshot = WHERE(-last_slope > OVERSHOOT * first_slope, *unsolved, ALL(0));
    const lanes kept = share_to_keep(overshot, first_slope, last_slope);

    lanes update[CELL_LENGTH], damping;
    find_update(pack, W, &work, &residual, update);
    const lanes change = measure_update(pack, W, update, work.u, &damping);

    /* A lane that overshot replaces its last step by a shorter one. The other unsolved lanes take a new step. */
    EACH(k, CELL_LENGTH) {
      const lanes undone = WHERE(overshot != 0, step[k], ALL(0));
      const lanes new_step = WHERE(*unsolved != 0, damping * update[k], ALL(0));
      step[k] = WHERE(overshot != 0, kept * undone, new_step);
      W[k] += undone - step[k];
    }
    first_slope = WHERE(overshot != 0, first_slope * kept, magnitude(slope_along(pack, values, step)));

    has_stalled = WHERE((overshot == 0) & (change < LAST_RELAXED_UPDATE), ALL(1), ALL(0));
    *unsolved = WHERE((overshot == 0) & (residual.relaxation_size == 0) & (change < LAST_UPDATE), ALL(0), *unsolved);
    if (!any_of(1, unsolved)) break;
  }
  return !any_of(1, unsolved);
}

/* Solve the lanes that have `failed` again, from a flat w − V at these `levels` (species). What fails again gets NaN.
 *
 * It goes through softer confinements, which show the points at which the true one acts.
 */
INLINE void solve_from_flat(Pack* pack, lanes failed, const lanes* levels, lanes* W) {
  const Numbers* numbers = pack->space->numbers;
  EACH(l, LANES) {
    if (!failed[l]) continue;
    EACH(k, CELL_LENGTH) {
      const int is_constant = k % SIZE == 0;
      W[k][l] = pack->V[k][l] + (is_constant ? levels[k / SIZE][l] / numbers->constant : 0);
    }
  }
  lanes unsolved = failed;
  for (long softer = pack->all_allowances ? SOFTER_CONFINEMENTS : 0; softer >= 0; --softer) {
    unsolved = failed;
    pack->margin = numbers->margin * pow(SOFTENING, softer);
    run_newton(pack, W, &unsolved, MOST_ITERATIONS);
  }
  EACH(l, LANES) {
    if (!unsolved[l]) continue;
    EACH(k, CELL_LENGTH) W[k][l] = NAN;
  }
}

/* Return whether the confinement may act in any cell of a pack. */
static int may_be_confined(const Pack* pack) {
  EACH(l, LANES) EACH(j, PARTS) {
    const double* allowance = pack->all_allowances + (pack->cells[l] * (long)PARTS + j) * ALLOWANCE_ENTRIES;
    if (allowance[DOUBT] > NEARLY_UNRESOLVED) return 1;
  }
  return 0;
}

/* Put the coefficients of the w that belongs to P into `all_W`. A cell without a solution gets NaN.
 *
 * P, `guess` and `all_W` are (cell, species, basis function). `means` (cell, part) has the admissible means, and
 * `levels` (cell, species) their entropy variables. The `guess` belongs to means with the `guess_levels`, and is
 * shifted by the difference. If `allowances` are given, it must be the solution wherever those do not act.
 */
void find_w(const Cells* quadrature, const Kernel* kernel, const Space* space, const double* inverse_scales,
            const double* allowances, const double* P, const double* means, const double* levels, const double* guess,
            const double* guess_levels, double* all_W) {
  Pack pack = {
      .quadrature = quadrature,
      .kernel = kernel,
      .space = space,
      .inverse_scales = inverse_scales,
      .all_allowances = allowances,
  };
  for (pack.index = 0; pack.index < quadrature->packs; ++pack.index) {
    pack.cells = quadrature->cells + pack.index * LANES;
    if (allowances && !may_be_confined(&pack)) {
      EACH(l, LANES) {
        const long first = pack.cells[l] * (long)CELL_LENGTH;
        memcpy(all_W + first, guess + first, sizeof(double) * CELL_LENGTH);
      }
      continue;
    }
    set_up_pack(&pack, P, means);

    lanes W[CELL_LENGTH], new_levels[N], old_levels[N];
    gather(CELL_LENGTH, guess, pack.cells, W);
    gather(N, levels, pack.cells, new_levels);
    gather(N, guess_levels, pack.cells, old_levels);
    EACH(i, N) W[i * SIZE] += (new_levels[i] - old_levels[i]) / space->numbers->constant;

    lanes unsolved = ALL(1);
    if (!run_newton(&pack, W, &unsolved, allowances ? MOST_WARM_ITERATIONS : MOST_ITERATIONS)) {
      solve_from_flat(&pack, unsolved, new_levels, W);
    }
    EACH(l, LANES) EACH(k, CELL_LENGTH) all_W[pack.cells[l] * (long)CELL_LENGTH + k] = W[k][l];
  }
}
