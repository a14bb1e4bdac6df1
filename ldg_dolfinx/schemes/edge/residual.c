/* The residual of the edge scheme's diffusion, penalty and reactions, vectorised over packs of cells.
 *
 * Explicit and implicit steps both use it. gradient.h describes the arrays, and packs.h the kernels. The gradient and
 * the limiter are exported on their own too, at the end of this file.
 *
 * A ties GROUP species to each other, which is all N of them or 1. parts.h describes the PARTS.
 */
#include "gradient.h"
#include "limiter.h"

/* What stays the same from one evaluation to the next. diffusion.py builds it. */
typedef struct {
  long has_reactions;
  const Gradient* gradient;
  const Cells* quadrature;
  const Parts* parts;
  const Kernel* cell_kernel;     /* f and q times the weights, from the limited P, from P and from σ */
  const Kernel* penalty_kernel;  /* a cell's half of the penalty's Ā, from its mean, the neighbour's and its diameter */
  const lanes* averages;         /* (pack, a): the weights of the coefficients in a cell's mean */
  const lanes* diameters;        /* (owned pack, facet): the cell's, repeated for each facet */
  const lanes* rim_weights;      /* (owned pack, rim point): those of the facets' quadrature */
  const lanes* cell_weights;     /* (owned pack, point): those of the cell's quadrature, times ω */
  double* means;                 /* work space (cell, species) */
  lanes* outflows;               /* work space (pack, species, rim point). It stays 0 for the ghosts. */
  lanes* work;                   /* the memory of a PackWork */
} Scheme;

/* The work space for one pack. */
typedef struct {
  lanes* jumps;       /* (species, rim point): of P */
  lanes* Sigma;       /* (species, direction, a): the coefficients of σ */
  lanes* Q;           /* (species, direction, a): the moments of q */
  lanes* production;  /* (species, a): the moments of f */
  lanes* P;           /* (species, point) */
  lanes* limited;     /* (species, point): the P that reactions see */
  lanes* f;           /* (species, point), times the weights */
  lanes* sigma;       /* (species, direction, point) */
  lanes* q;           /* (species, direction, point), times the weights */
  lanes* spare;       /* all that follows them */
} PackWork;

/* Lay the work space out in the memory that begins at `spare`. diffusion.py must provide enough of it. */
INLINE PackWork lay_out_work(lanes* spare) {
  PackWork work;
  work.jumps = TAKE(N * RIM);
  work.Sigma = TAKE(CELL_LENGTH * D);
  work.Q = TAKE(CELL_LENGTH * D);
  work.production = TAKE(CELL_LENGTH);
  work.P = TAKE(N * POINTS);
  work.limited = TAKE(N * POINTS);
  work.f = TAKE(N * POINTS);
  work.sigma = TAKE(N * D * POINTS);
  work.q = TAKE(N * D * POINTS);
  work.spare = spare;
  return work;
}

/* Put the means (species) of polynomials P (species, a) into `means`. The `averages` (a) are those of their pack. */
INLINE void find_means(const lanes* P, const lanes* averages, lanes* means) {
  EACH(i, N) {
    means[i] = ALL(0);
    EACH(a, SIZE) means[i] += averages[a] * P[i * SIZE + a];
  }
}

/* Find what neighbours read of each other, for all packs: the traces and the means. It packs the coefficients X too. */
INLINE void find_traces_and_means(const Scheme* scheme, const double* X) {
  const Gradient* gradient = scheme->gradient;
  EACH(pack, gradient->packs) {
    lanes means[N];
    find_traces(gradient, pack, X);
    find_means(gradient->packed + pack * CELL_LENGTH, scheme->averages + pack * SIZE, means);
    EACH(l, LANES) EACH(i, N) scheme->means[gradient->cells[pack * LANES + l] * N + i] = means[i][l];
  }
}

/* Fill `Sigma`, `sigma` and `P` of the work space from its `jumps`, and return whether any jump is not 0.
 *
 * `wall_lifting` (species, direction, a) is what Dirichlet values add to σ. It is read only if the pack `has_walls`.
 */
INLINE int find_P_and_sigma(const Gradient* gradient, long pack, int has_walls, const lanes* wall_lifting,
                            const PackWork* work) {
  int any_jumps = 0;
  for (long i = COUPLED; i < N; ++i) {
    to_points(gradient->reference, gradient->packed + pack * CELL_LENGTH + i * SIZE, work->P + i * POINTS);
  }
  EACH(i, COUPLED) {
    const lanes* coefficients = gradient->packed + pack * CELL_LENGTH + i * SIZE;
    lanes* Sigma = work->Sigma + i * D * SIZE;
    lanes* sigma = work->sigma + i * D * POINTS;
    lanes* P = work->P + i * POINTS;
    const int has_jumps = any_of(RIM, work->jumps + i * RIM);
    any_jumps |= has_jumps;
    if (has_jumps || has_walls || any_of(SIZE - 1, coefficients + 1)) {
      apply_gradient(gradient, pack, i, work->jumps + i * RIM, Sigma);
      if (has_walls) {
        EACH(e, D * SIZE) Sigma[e] += wall_lifting[i * D * SIZE + e];
      }
      EACH(k, D) to_points(gradient->reference, Sigma + k * SIZE, sigma + k * POINTS);
      to_points(gradient->reference, coefficients, P);
    } else {
      /* Much of a domain may be empty, so the work is left out for a species that is constant. */
      fill_vectors(D * SIZE, ALL(0), Sigma);
      fill_vectors(D * POINTS, ALL(0), sigma);
      fill_vectors(POINTS, coefficients[0] * *gradient->constant, P);
    }
  }
  return any_jumps;
}

/* Return whether a pack's P is beyond `all_limits` (cell, species, LIMITS). If so, fill `limited` of the work space. */
INLINE int limit_pack(const Scheme* scheme, long pack, const double* all_limits, const lanes* means,
                      const PackWork* work) {
  const int* cells = scheme->gradient->cells + pack * LANES;
  lanes limits[N * LIMITS];
  UNROLLED(e, N * LIMITS) limits[e] = pick_by_lane(all_limits + e, cells, N * LIMITS);
  return apply_limiter(scheme->parts, limits, means, work->P, work->limited);
}

/* Add the term of fading.py to a pack's `production`: the `tangents` (cell, i, j) times P less the `limited` P.
 *
 * That difference has no mass, so the first moment is left as it is.
 */
static void add_fading(const Scheme* scheme, long pack, const double* tangents, const lanes* P, const lanes* limited,
                       lanes* restrict production, lanes* spare) {
  lanes* weighted = TAKE(POINTS);
  lanes* removed = TAKE(SIZE);
  EACH(j, N) {
    EACH(p, POINTS) {
      weighted[p] = scheme->cell_weights[pack * POINTS + p] * (P[j * POINTS + p] - limited[j * POINTS + p]);
    }
    if (!any_of(POINTS, weighted)) continue;
    from_points(scheme->gradient->reference, weighted, removed);
    EACH(i, N) {
      const lanes rate = pick_by_lane(tangents + i * N + j, scheme->gradient->cells + pack * LANES, N * N);
      for (long a = 1; a < SIZE; ++a) production[i * SIZE + a] += rate * removed[a];
    }
  }
}

/* Fill `Q` of the work space from its `q`, and take the divergence of that flux in a pack.
 *
 * The pack's `outflows` get its share of q̂·n. The moments −∫ q·∇φ replace its packed coefficients, which no neighbour
 * reads.
 */
INLINE void find_divergence(const Gradient* gradient, long pack, const PackWork* work, lanes* outflows) {
  EACH(i, N) {
    const lanes* q = work->q + i * D * POINTS;
    lanes* Q = work->Q + i * D * SIZE;
    lanes* within = gradient->packed + pack * CELL_LENGTH + i * SIZE;
    if (i < COUPLED && any_of(D * POINTS, q)) {
      EACH(k, D) from_points(gradient->reference, q + k * POINTS, Q + k * SIZE);
      apply_divergence(gradient, pack, i, Q, within, outflows + i * RIM);
    } else {
      /* The work is left out for a species that is constant or immobile. */
      fill_vectors(D * SIZE, ALL(0), Q);
      fill_vectors(SIZE, ALL(0), within);
      fill_vectors(RIM, ALL(0), outflows + i * RIM);
    }
  }
}

/* Copy Q to `at_walls` (slot, species, direction, a), in the lanes whose `slots` are not −1. */
INLINE void put_wall_fluxes(const int* slots, const lanes* Q, double* at_walls) {
  EACH(l, LANES) {
    const long slot = slots[l];
    if (slot < 0) continue;
    EACH(e, CELL_LENGTH * D) at_walls[slot * CELL_LENGTH * D + e] = Q[e][l];
  }
}

/* Add a pack's half of the penalty's flux η Ā ⟦P⟧ to its `outflows`. `eta` is (owned pack, species, facet). */
static void add_penalty(const Scheme* scheme, long pack, const double* settings, const lanes* eta, const lanes* means,
                        const lanes* jumps, lanes* restrict outflows, lanes* spare) {
  lanes* own_means = TAKE(N * FACETS);
  lanes* other_means = TAKE(N * FACETS);
  lanes* half_A = TAKE(N * GROUP * FACETS);  /* (i, j in the group of i, facet) */
  EACH(i, N) EACH(facet, FACETS) {
    const int* neighbours = scheme->gradient->neighbours + (pack * FACETS + facet) * LANES;
    own_means[i * FACETS + facet] = means[i];
    other_means[i * FACETS + facet] = pick_by_lane(scheme->means + i, neighbours, N);
  }
  const lanes* kernel_arrays[] = {own_means, other_means, scheme->diameters + pack * FACETS, half_A};
  run(scheme->penalty_kernel, settings, pack, FACETS, 3, 1, kernel_arrays);
  EACH(i, COUPLED) EACH(j, GROUP) EACH(facet, FACETS) {
    const long column = i - i % GROUP + j;
    const lanes factor = eta[(pack * N + i) * FACETS + facet] * half_A[(i * GROUP + j) * FACETS + facet];
    EACH_POINT_OF_FACET(p, facet) {
      outflows[i * RIM + p] += factor * scheme->rim_weights[pack * RIM + p] * jumps[column * RIM + p];
    }
  }
}

/* Add each pack's divergence to the `losses` (cell, species, a), with the fluxes through its faces.
 *
 * The flux through a face is one cell's outflow less the other's, so all owned packs must have their outflows.
 */
INLINE void add_losses(const Scheme* scheme, double* losses) {
  const Gradient* gradient = scheme->gradient;
  EACH(pack, gradient->packs) {
    lanes* loss = gradient->packed + pack * CELL_LENGTH;
    if (pack >= gradient->owned_packs) fill_vectors(CELL_LENGTH, ALL(0), loss);
    EACH(i, COUPLED) {
      const double* all_outflows = (const double*)(scheme->outflows + i * RIM);
      lanes net_outflow[RIM];
      EACH(p, RIM) {
        const lanes inflow = pick_by_lane(all_outflows, gradient->across + (pack * RIM + p) * LANES, 1);
        net_outflow[p] = scheme->outflows[(pack * N + i) * RIM + p] - inflow;
      }
      if (any_of(RIM, net_outflow)) add_from_rim(gradient->reference, net_outflow, loss + i * SIZE);
    }
    add_to_cells(gradient, pack, CELL_LENGTH, loss, losses);
  }
}

/* Add the moments of f and of the divergence to the `ledger` (account, cell, species, a), which has so many `cells`.
 *
 * X:        (cell, species, a), the coefficients of P.
 * at_walls: (slot, species, direction, a), for the cells with a Dirichlet facet. It holds what the walls add to σ, and
 *           is overwritten with the moments of q.
 * eta:      (owned pack, species, facet), the penalty's factor. If it is null, the penalty is left out.
 * limits:   (owned cell, species, LIMITS), of the density that reactions see.
 * fading:   (owned cell, i, j), the tangents of fading.py. If it is null, that term is left out.
 * all_Sigma, all_Q: (owned cell, species, direction, a). They gain the coefficients of σ and the moments of q,
 *           unless both are null.
 */
void add_residual(const Scheme* scheme, const double* settings, const double* X, double* at_walls, const lanes* eta,
                  const double* limits, const double* fading, long cells, double* ledger, double* all_Sigma,
                  double* all_Q) {
  /* ACCOUNTS of packs.h reads `n`. It names the account of the production F, and that of the diffusion GtQ. */
  const long n = CELL_LENGTH;
  ACCOUNTS;
  const Gradient* gradient = scheme->gradient;
  const PackWork work = lay_out_work(scheme->work);

  find_traces_and_means(scheme, X);
  EACH(pack, gradient->owned_packs) {
    const int* slots = scheme->quadrature->slots + pack * LANES;
    const int has_walls = any_fixed(slots);
    lanes* wall_lifting = work.Q;  /* Its memory is free until the flux is known. */
    find_jumps(gradient, pack, X, work.jumps);
    if (has_walls) gather(CELL_LENGTH * D, at_walls, slots, wall_lifting);
    const int has_jumps = find_P_and_sigma(gradient, pack, has_walls, wall_lifting, &work);

    lanes means[N];
    find_means(gradient->packed + pack * CELL_LENGTH, scheme->averages + pack * SIZE, means);
    const int is_limited = limit_pack(scheme, pack, limits, means, &work);
    lanes* kernel_arrays[] = {is_limited ? work.limited : work.P, work.P, work.sigma, work.f, work.q};
    evaluate(scheme->quadrature, scheme->cell_kernel, settings, pack, 3, 2, kernel_arrays);

    if (scheme->has_reactions || is_limited) {
      EACH(i, N) from_points(gradient->reference, work.f + i * POINTS, work.production + i * SIZE);
      if (fading && is_limited) add_fading(scheme, pack, fading, work.P, work.limited, work.production, work.spare);
      add_to_cells(gradient, pack, CELL_LENGTH, work.production, F);
    }

    lanes* outflows = scheme->outflows + pack * N * RIM;
    find_divergence(gradient, pack, &work, outflows);
    if (has_walls) put_wall_fluxes(slots, work.Q, at_walls);
    if (all_Sigma) {
      add_to_cells(gradient, pack, CELL_LENGTH * D, work.Sigma, all_Sigma);
      add_to_cells(gradient, pack, CELL_LENGTH * D, work.Q, all_Q);
    }
    if (eta && has_jumps) add_penalty(scheme, pack, settings, eta, means, work.jumps, outflows, work.spare);
  }
  add_losses(scheme, GtQ);
}

/* Add the coefficients of −∇X to `out` (owned cell, species, direction, a). X is (cell, species, a), with ghosts. */
void add_gradient(const Gradient* gradient, const double* X, double* out) {
  lanes jumps[N * RIM], Sigma[CELL_LENGTH * D] = {0};
  EACH(pack, gradient->packs) find_traces(gradient, pack, X);
  EACH(pack, gradient->owned_packs) {
    find_jumps(gradient, pack, X, jumps);
    EACH(i, COUPLED) apply_gradient(gradient, pack, i, jumps + i * RIM, Sigma + i * D * SIZE);
    add_to_cells(gradient, pack, CELL_LENGTH * D, Sigma, out);
  }
}

/* Put the values that reactions see into `out` (pack, species, point), for so many `packs` of any polynomials.
 *
 * P is (pack, species, a), `averages` is (pack, a), and `limits` is (pack, species, LIMITS).
 */
void find_limited_values(const Gradient* gradient, const Parts* parts, long packs, const lanes* P,
                         const lanes* averages, const lanes* limits, lanes* out) {
  lanes means[N], values[N * POINTS];
  EACH(pack, packs) {
    const lanes* coefficients = P + pack * CELL_LENGTH;
    lanes* limited = out + pack * N * POINTS;
    EACH(i, N) to_points(gradient->reference, coefficients + i * SIZE, values + i * POINTS);
    find_means(coefficients, averages + pack * SIZE, means);
    const int is_limited = apply_limiter(parts, limits + pack * N * LIMITS, means, values, limited);
    if (!is_limited) memcpy(limited, values, sizeof values);
  }
}
