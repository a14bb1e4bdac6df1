/* The cells' shares of the edge scheme's residual and Jacobian. packs.h describes the arrays.
 *
 * Each direction k has Σ_k = G_k P, and Q_k holds the moments of the flux at w, P and σ.
 * Σ and Q are (pack, species, direction, basis function); P, W and the results are
 * (cell, species, basis function). m[X] is the mass matrix weighted by X.
 */
#include "../terms/packs.h"

/* Fill `fields` with Σ and Q. The `ledger` is (account, cell, i, a) for so many `cells`. It gains the moments of
 * P and of f, the flux through Dirichlet facets, and Gᵀ Q. `stored` is P with the ghosts, M is each cell's
 * ∫ωφφ as (pack, a, b), and `lifting` is (slot, i, k, a). */
void residual(const Cells* c, const Kernel* kernel, const double* settings, const lanes* M, const double* W,
              const double* stored, const double* lifting, lanes* fields, long cells, double* ledger) {
  DIMENSIONS;
  ACCOUNTS;
  lanes *Sigma = fields, *Q = Sigma + c->packs * n * d;
  lanes *unused = c->work, *local = TAKE(n), *held = TAKE(n), *level = TAKE(N);
  lanes *w = TAKE(N * P), *density = TAKE(N * P), *sigma = TAKE(N * d * P), *f = TAKE(N * P), *q = TAKE(N * d * P);
  const long together = N / c->gradients;

  for (long pack = 0; pack < c->packs; ++pack, Sigma += n * d, Q += n * d) {
    const int* patch = c->patch + pack * c->most_members * LANES;
    const lanes* G = c->G + c->starts[pack] * c->gradients * d * size * size;

    gather(n * d, lifting, c->slots + pack * LANES, Sigma);
    EACH(member, c->members[pack]) {
      gather(n, stored, patch + member * LANES, local);
      /* G ignores constants, but its round-off on one would spoil long steps. */
      EACH(i, N) {
        if (!member) level[i] = local[i * size];
        local[i * size] -= level[i];
      }
      EACH(i, c->gradients)
        product(d * size, together, size, (View){G_OF(member, i), size, 1}, (View){local + i * size, 1, size}, ADD,
                (View){Sigma + i * d * size, 1, d * size});
    }
    gather(n, W, c->cells + pack * LANES, local);
    at_points(c, N, local, w);
    gather(n, stored, c->cells + pack * LANES, local);
    at_points(c, N, local, density);
    product(size, N, size, (View){M + pack * size * size, size, 1}, (View){local, 1, size}, SET, (View){held, 1, size});
    scatter_add(n, held, patch, U);
    at_points(c, N * d, Sigma, sigma);
    evaluate(c, kernel, settings, pack, 3, 2, (lanes*[]){w, density, sigma, f, q});
    moments(c, N, f, local);
    scatter_add(n, local, patch, F);
    moments(c, N * d, q, Q);
    subtract_wall_flux(c, pack, Q, inflow);
    EACH(member, c->members[pack]) {
      EACH(i, c->gradients)
        product(size, together, d * size, (View){G_OF(member, i), 1, size}, (View){Q + i * d * size, 1, d * size}, SET,
                (View){local + i * size, 1, size});
      scatter_add(n, local, patch + member * LANES, GtQ);
    }
  }
}

/* The patch matrices of J/τ for the packs from `first` to `end`, as
 * (cell, member, i, a, member, j, b). `dW` is dW/dP as (cell, n, n), and
 *   dQ_k = m[A] G_k dP + m[∂q_k/∂P] dP + m[∂q_k/∂w] dW.
 * `lifting` is (slot, k, n, n). Blocks of absent members are zero.
 */
void jacobian(const Cells* c, const Kernel* kernel, const double* settings, double tau, const double* W,
              const double* stored, const lanes* Sigma, const double* dW, const double* lifting, long first, long end,
              long members, double* out) {
  DIMENSIONS;
  lanes *unused = c->work, *mobility = TAKE(n * n), *T = TAKE(n * n), *block = TAKE(n * n), *own = TAKE(n * n);
  lanes *dQ = TAKE(d * n * n), *fixed = TAKE(d * n * n);
  lanes *w = TAKE(N * P), *density = TAKE(N * P), *sigma = TAKE(N * d * P), *A = TAKE(N * N * P), *weight = TAKE(N * N * P);
  lanes *df = TAKE(N * N * P), *by_w = TAKE(d * N * N * P), *by_P = TAKE(d * N * N * P);
  const View square = {block, n, 1}, tangent = {T, n, 1};
  const long width = members * n;

  for (long pack = first; pack < end; ++pack, out += LANES * width * width) {
    const int *slots = c->slots + pack * LANES, dirichlet = any_fixed(slots);
    const lanes* G = c->G + c->starts[pack] * c->gradients * d * size * size;
    if (c->members[pack] < members) memset(out, 0, sizeof(lanes) * width * width);

    gather(n, W, c->cells + pack * LANES, block);
    gather(n * n, dW, c->cells + pack * LANES, T);
    at_points(c, N, block, w);
    gather(n, stored, c->cells + pack * LANES, block);
    at_points(c, N, block, density);
    at_points(c, N * d, Sigma + pack * n * d, sigma);
    evaluate(c, kernel, settings, pack, 3, 5, (lanes*[]){w, density, sigma, A, weight, df, by_w, by_P});
    EACH(i, N * N * P) weight[i] /= tau;
    mass(c, N, A, SET, (View){mobility, n, 1}, unused);
    mass(c, N, weight, SET, (View){own, n, 1}, unused);
    mass(c, N, df, SET, square, unused);
    product(n, n, n, square, tangent, SUBTRACT, (View){own, n, 1});

    EACH(trial, c->members[pack]) {
      if (!trial && dirichlet) gather(d * n * n, lifting, slots, fixed);
      EACH(k, d) {
        const View dQ_k = {dQ + k * n * n, n, 1};
        EACH(j, N)
          product(n, size, size, (View){mobility + j * size, n, 1}, (View){G_OF(trial, j) + k * size * size, size, 1},
                  SET, (View){dQ + k * n * n + j * size, n, 1});
        if (trial) continue;
        mass(c, N, by_P + k * N * N * P, ADD, dQ_k, unused);
        mass(c, N, by_w + k * N * N * P, SET, square, unused);
        product(n, n, n, square, tangent, ADD, dQ_k);
        if (dirichlet) product(n, n, n, (View){mobility, n, 1}, (View){fixed + k * n * n, n, 1}, ADD, dQ_k);
      }
      if (!trial && dirichlet) gather(n * d * size, c->traces, slots, fixed);

      EACH(test, c->members[pack]) {
        EACH(i, N) EACH(k, d) {
          const View target = {block + i * size * n, n, 1}, dQ_ik = {dQ + (k * n + i * size) * n, n, 1};
          product(size, n, size, (View){G_OF(test, i) + k * size * size, 1, size}, dQ_ik, k ? ADD : SET, target);
          if (!test && dirichlet)
            product(size, n, size, (View){fixed + (i * d + k) * size * size, 1, size}, dQ_ik, ADD, target);
        }
        if (!test && !trial) EACH(i, n * n) block[i] += own[i];
        unpack(n, block, width, width * width, out + (test * width + trial) * n);
      }
    }
  }
}
