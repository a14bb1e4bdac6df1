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
  const long together = N / GRADIENTS_OF(c);

  for (long pack = 0; pack < c->packs; ++pack, Sigma += n * d, Q += n * d) {
    const int* patch = c->patch + pack * c->most_members * LANES;
    const lanes* G = GRADIENTS(pack);

    gather(n * d, lifting, c->slots + pack * LANES, Sigma);
    EACH(member, c->members[pack]) {
      gather(n, stored, patch + member * LANES, local);
      /* G ignores constants, but its round-off on one would spoil long steps. */
      EACH(i, N) {
        if (!member) level[i] = local[i * size];
        local[i * size] -= level[i];
      }
      EACH(i, GRADIENTS_OF(c))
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
      EACH(i, GRADIENTS_OF(c))
        product(size, together, d * size, (View){G_OF(member, i), 1, size}, (View){Q + i * d * size, 1, d * size}, SET,
                (View){local + i * size, 1, size});
      scatter_add(n, local, patch + member * LANES, GtQ);
    }
  }
}

/* The patch matrices of J/τ for so many `packs`, as (cell, group, member, i, a, member, j, b), for groups
 * of `g` species. `dW` is dW/dP as (cell, n, n), and
 *   dQ_k = m[A] G_k dP + m[∂q_k/∂P] dP + m[∂q_k/∂w] dW.
 * `lifting` is (slot, k, n, n). Blocks of absent members are zero. The reactions' derivatives for the `links` (link, 2)
 * between groups go to `between`, as (cell, link, a, b).
 */
void jacobian(const Cells* c, const Kernel* kernel, const double* settings, double tau, long g, long link_count,
              const int* links, const double* W, const double* stored, const lanes* Sigma, const double* dW,
              const double* lifting, double* between, long count, const int* packs, long members, double* out) {
  g = FIXED_GROUP;
  DIMENSIONS, m = g * size, width = members * m, stride = N / g * width * width;
  lanes *unused = c->work, *mobility = TAKE(m * m), *T = TAKE(n * m), *block = TAKE(m * m + n), *own = TAKE(m * m);
  lanes *dQ = TAKE(d * m * m), *lifted = TAKE(d * n * n), *traced = TAKE(n * d * size);
  lanes *w = TAKE(N * P), *density = TAKE(N * P), *sigma = TAKE(N * d * P), *A = TAKE(N * g * P), *weight = TAKE(N * g * P);
  lanes *df = TAKE((N * g + link_count) * P), *by_w = TAKE(d * N * g * P), *by_P = TAKE(d * N * g * P);
  const View square = {block, m, 1};

  for (; count--; out += LANES * stride) {
    const long pack = *packs++;
    const int *cells = c->cells + pack * LANES, dirichlet = gather_walls(c, pack, lifting, lifted, traced);
    const lanes* G = GRADIENTS(pack);
    if (c->members[pack] < members) memset(out, 0, sizeof(lanes) * stride);

    gather(n, W, cells, block);
    at_points(c, N, block, w);
    gather(n, stored, cells, block);
    at_points(c, N, block, density);
    at_points(c, N * d, Sigma + pack * n * d, sigma);
    EACH(l, LANES) EACH(row, n) EACH(k, m) T[row * m + k][l] = dW[(cells[l] * n + row) * n + row / m * m + k];
    evaluate(c, kernel, settings, pack, 3, 5, (lanes*[]){w, density, sigma, A, weight, df, by_w, by_P});
    EACH(i, N * g * P) weight[i] *= 1 / tau;
    EACH(link, link_count) {
      mass(c, 1, df + (N + link) * P, SET, square, unused);
      product(m, m, m, square, (View){T + links[2 * link + 1] * m * m, m, 1}, SET, (View){own, m, 1});
      EACH(l, LANES) EACH(e, m * m) between[(cells[l] * link_count + link) * m * m + e] = -own[e][l];
    }

    for (long s = 0; s < N; s += g) { /* the group's first species */
      const View tangent = {T + s * size * m, m, 1};
      mass(c, g, A + s * g * P, SET, (View){mobility, m, 1}, unused);
      mass(c, g, weight + s * g * P, SET, (View){own, m, 1}, unused);
      if (any_of(g * g * P, df + s * g * P)) {
        mass(c, g, df + s * g * P, SET, square, unused);
        product(m, m, m, square, tangent, SUBTRACT, (View){own, m, 1});
      }
      EACH(trial, c->members[pack]) {
        EACH(k, d) {
          const View dQ_k = {dQ + k * m * m, m, 1};
          const long entry = (k * N + s) * g * P;
          EACH(j, g) times_gradient(c, m, mobility + j * size, G_OF(trial, s + j) + k * size * size, dQ + k * m * m + j * size);
          if (trial) continue;
          if (any_of(g * g * P, by_P + entry)) mass(c, g, by_P + entry, ADD, dQ_k, unused);
          if (any_of(g * g * P, by_w + entry)) {
            mass(c, g, by_w + entry, SET, square, unused);
            product(m, m, m, square, tangent, ADD, dQ_k);
          }
          if (dirichlet) product(m, m, m, (View){mobility, m, 1}, (View){lifted + k * n * n + s * (n + 1) * size, n, 1}, ADD, dQ_k);
        }
        EACH(test, c->members[pack]) {
          EACH(i, g) divergence(c, m, G_OF(test, s + i), !test && dirichlet ? traced + (s + i) * d * size * size : NULL,
                                dQ + i * size * m, block + i * size * m);
          if (!test && !trial) EACH(i, m * m) block[i] += own[i];
          unpack(m, block, width, stride, out + (s / g * width + test * m) * width + trial * m);
        }
      }
    }
  }
}
