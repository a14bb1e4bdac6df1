/* The edge scheme's diffusion, penalty and reactions, in one vectorised pass over the cells.
 *
 * Explicit and implicit steps both use it. gradient.h describes the arrays, and packs.h the kernels.
 */
#include "gradient.h"
#include "limiter.h"

typedef struct {
  long reacts;
  const Gradient* gradient;
  const Cells* cells;
  const Parts* parts;
  const Kernel* in_cells;  /* f and q times the weights, from the limited P, from P and from σ */
  const Kernel* on_facets; /* a cell's half of the penalty's Ā, from its own mean, the neighbour's and its diameter */
  const lanes* averages;   /* (pack, a): the weights of a cell's mean */
  const lanes* diameters;  /* (owned pack, facet) */
  const lanes* areas;      /* (owned pack, rim point): the quadrature's weights */
  const lanes* weights;    /* (owned pack, point): those in the cell, times ω. */
  double* means;           /* work space (cell, species) */
  lanes* outflows;         /* work space (pack, species, rim point). It is 0 for the ghosts. */
  lanes* work;
} Residual;

/* Add a pack's half of the penalty's flux η Ā ⟦P⟧ to its `outflows`. `eta` is (pack, species, facet). */
static void penalise(const Residual* r, long pack, const double* settings, const lanes* eta, const lanes* means,
                     const lanes* jumps, lanes* restrict outflows, lanes* spare) {
  lanes *own = TAKE(N * FACETS), *other = TAKE(N * FACETS), *A = TAKE(N * GROUP * FACETS);
  EACH(i, N) EACH(facet, FACETS) {
    own[i * FACETS + facet] = means[i];
    other[i * FACETS + facet] = picked(r->means + i, r->gradient->neighbours + (pack * FACETS + facet) * LANES, N);
  }
  run(r->on_facets, settings, pack, FACETS, 3, 1, (const lanes*[]){own, other, r->diameters + pack * FACETS, A});
  EACH(i, N) EACH(j, GROUP) EACH(facet, FACETS) {
    const lanes factor = eta[(pack * N + i) * FACETS + facet] * A[(i * GROUP + j) * FACETS + facet];
    for (long p = facet * FACET_POINTS; p < (facet + 1) * FACET_POINTS; ++p)
      outflows[i * RIM + p] += factor * r->areas[pack * RIM + p] * jumps[(i - i % GROUP + j) * RIM + p];
  }
}

/* Add the `tangent` (cell, i, j) times P less the `limited` P to a pack's `moments`. That has no mass. */
static void fade(const Residual* r, long pack, const double* tangent, const lanes* P, const lanes* limited,
                 lanes* restrict moments, lanes* spare) {
  lanes *weighted = TAKE(POINTS), *removed = TAKE(SIZE);
  EACH(j, N) {
    EACH(p, POINTS) weighted[p] = r->weights[pack * POINTS + p] * (P[j * POINTS + p] - limited[j * POINTS + p]);
    if (!any_of(POINTS, weighted)) continue;
    from_points(r->gradient->reference, weighted, removed);
    EACH(i, N) {
      const lanes rate = picked(tangent + i * N + j, r->gradient->cells + pack * LANES, N * N);
      for (long a = 1; a < SIZE; ++a) moments[i * SIZE + a] += rate * removed[a];
    }
  }
}

INLINE void take_means(const lanes* P, const lanes* averages, lanes* means) {
  EACH(i, N) {
    means[i] = ALL(0);
    EACH(a, SIZE) means[i] += averages[a] * P[i * SIZE + a];
  }
}

/* Add the moments of f and of the divergence to their accounts in the `ledger`
 * (account, cell, species, a), which has so many `cells`. X has P's coefficients, and `lifting` (slot, i, k, a) what the
 * walls add to σ, in whose place it gets the moments of q.
 * `limits` is (cell, species, 2).
 * Without `eta` the penalty is left out, and without `fading` (cell, i, j) the term of fading.py.
 * If they are given, `all_Sigma` and `all_Q` (cell, i, k, a)
 * gain the coefficients of σ and the moments of q. */
void residual(const Residual* r, const double* settings, const double* X, double* lifting, const lanes* eta,
              const double* limits, const double* fading, long cells, double* ledger, double* all_Sigma, double* all_Q) {
  ACCOUNTS;
  const Gradient* g = r->gradient;
  const Cells* c = r->cells;
  lanes *spare = r->work, *jumps = TAKE(N * RIM), *Sigma = TAKE(n * D), *Q = TAKE(n * D), *moments = TAKE(n), means[N];
  lanes *P = TAKE(N * POINTS), *limited = TAKE(N * POINTS), *f = TAKE(N * POINTS);
  lanes *sigma = TAKE(N * D * POINTS), *q = TAKE(N * D * POINTS);

  EACH(pack, g->packs) {
    take_traces(g, pack, X);
    take_means(g->packed + pack * n, r->averages + pack * SIZE, means);
    EACH(l, LANES) EACH(i, N) r->means[g->cells[pack * LANES + l] * N + i] = means[i][l];
  }

  EACH(pack, g->owned_packs) {
    lanes *own = g->packed + pack * n, *outflows = r->outflows + pack * N * RIM;
    const int walled = any_fixed(c->slots + pack * LANES);
    take_jumps(g, pack, X, jumps);
    if (walled) gather(n * D, lifting, c->slots + pack * LANES, Q);
    /* Much of a domain may be empty, or a species immobile, so work on zeros is left out. */
    int any_jump = 0;
    EACH(i, N) {
      const int jumping = any_of(RIM, jumps + i * RIM);
      lanes *coefficients = Sigma + i * D * SIZE, *values = sigma + i * D * POINTS;
      any_jump |= jumping;
      if (jumping || walled || any_of(SIZE - 1, own + i * SIZE + 1)) {
        descend(g, pack, i, jumps + i * RIM, coefficients);
        if (walled) EACH(e, D * SIZE) coefficients[e] += Q[i * D * SIZE + e];
        EACH(k, D) to_points(g->reference, coefficients + k * SIZE, values + k * POINTS);
        to_points(g->reference, own + i * SIZE, P + i * POINTS);
      } else {
        fill(D * SIZE, ALL(0), coefficients), fill(D * POINTS, ALL(0), values);
        fill(POINTS, own[i * SIZE] * *g->constant, P + i * POINTS);
      }
    }
    take_means(own, r->averages + pack * SIZE, means);
    lanes own_limits[2 * N];
    UNROLLED(e, 2 * N) own_limits[e] = picked(limits + e, g->cells + pack * LANES, 2 * N);
    const int is_limited = limit(r->parts, own_limits, means, P, limited);
    evaluate(c, r->in_cells, settings, pack, 3, 2, (lanes*[]){is_limited ? limited : P, P, sigma, f, q});
    if (r->reacts || is_limited) {
      EACH(i, N) from_points(g->reference, f + i * POINTS, moments + i * SIZE);
      if (fading && is_limited) fade(r, pack, fading, P, limited, moments, spare);
      add_to_cells(g, pack, n, moments, F);
    }
    /* No neighbour reads the packed coefficients, so the moments can take their place. */
    EACH(i, N) {
      lanes* own_Q = Q + i * D * SIZE;
      if (any_of(D * POINTS, q + i * D * POINTS)) {
        EACH(k, D) from_points(g->reference, q + (i * D + k) * POINTS, own_Q + k * SIZE);
        diverge(g, pack, i, own_Q, own + i * SIZE, outflows + i * RIM);
      } else fill(D * SIZE, ALL(0), own_Q), fill(SIZE, ALL(0), own + i * SIZE), fill(RIM, ALL(0), outflows + i * RIM);
    }
    if (walled) EACH(l, LANES) {
      const long slot = c->slots[pack * LANES + l];
      if (slot >= 0) EACH(e, n * D) lifting[slot * n * D + e] = Q[e][l];
    }
    if (all_Sigma) add_to_cells(g, pack, n * D, Sigma, all_Sigma), add_to_cells(g, pack, n * D, Q, all_Q);
    if (eta && any_jump) penalise(r, pack, settings, eta, means, jumps, outflows, spare);
  }

  /* The flux through a face is one cell's outflow less the other's. */
  EACH(pack, g->packs) {
    lanes *loss = g->packed + pack * n, net[RIM];
    if (pack >= g->owned_packs) fill(n, ALL(0), loss);
    EACH(i, N) {
      const double* others = (const double*)(r->outflows + i * RIM);
      EACH(p, RIM) net[p] = r->outflows[(pack * N + i) * RIM + p] - picked(others, g->across + (pack * RIM + p) * LANES, 1);
      if (any_of(RIM, net)) add_from_rim(g->reference, net, loss + i * SIZE);
    }
    add_to_cells(g, pack, n, loss, GtQ);
  }
}

/* Add the coefficients of −∇X to `out` (cell, species, direction, a). */
void gradient(const Gradient* g, const double* X, double* out) {
  lanes jumps[N * RIM], Sigma[n * D];
  EACH(pack, g->packs) take_traces(g, pack, X);
  EACH(pack, g->owned_packs) {
    take_jumps(g, pack, X, jumps);
    EACH(i, N) descend(g, pack, i, jumps + i * RIM, Sigma + i * D * SIZE);
    add_to_cells(g, pack, n * D, Sigma, out);
  }
}

/* For so many `packs` of polynomials P (pack, species, a) with their `averages` (pack, a) and `limits`, the values
 * (pack, species, point) that reactions see. */
void limited(const Gradient* g, const Parts* parts, long packs, const lanes* P, const lanes* averages, const lanes* limits,
             lanes* values) {
  lanes means[N], plain[N * POINTS];
  for (; packs--; P += n, averages += SIZE, limits += 2 * N, values += N * POINTS) {
    EACH(i, N) to_points(g->reference, P + i * SIZE, plain + i * POINTS);
    take_means(P, averages, means);
    if (!limit(parts, limits, means, plain, values)) memcpy(values, plain, sizeof plain);
  }
}
