/* The cells' shares of the edge scheme's Jacobian. packs.h describes the arrays.
 *
 * Each direction k has Σ_k = G_k P, and Q_k holds the moments of the flux at P and σ.
 * P is (cell, species, basis function), and Σ is (cell, species, direction, basis function).
 * m[X] is the mass matrix weighted by X.
 */
#include "../../physics/assembly/packs.h"

/* The patch matrices of J/τ for so many `packs`, as (cell, group, member, i, a, member, j, b), for groups
 * of `g` species. The reactions see the `limited` P, whose derivative `by_limiter` is (cell, n, n), or null without any.
 *   dQ_k = m[A] G_k dP + m[∂q_k/∂P] dP.
 * `lifting` is (slot, k, n, n). Blocks of absent members are zero. The reactions' derivatives for the `links` (link, 2)
 * between groups go to `between`, as (cell, link, a, b).
 */
void jacobian(const Cells* c, const Kernel* kernel, const double* settings, double tau, long g, long link_count,
              const int* links, const double* limited, const double* stored, const double* Sigma, const double* by_limiter,
              const double* lifting, double* between, long count, const int* packs, long members, double* out) {
  g = FIXED_GROUP;
  DIMENSIONS, m = g * size, width = members * m, stride = N / g * width * width;
  lanes *spare = c->work, *mobility = TAKE(m * m), *T = TAKE(n * m), *block = TAKE(m * m + n * d), *own = TAKE(m * m);
  lanes *dQ = TAKE(d * m * m), *lifted = TAKE(d * n * n), *traced = TAKE(n * d * size);
  lanes *seen = TAKE(N * P), *density = TAKE(N * P), *sigma = TAKE(N * d * P), *A = TAKE(N * g * P), *weight = TAKE(N * g * P);
  lanes *df = TAKE((N * g + link_count) * P), *by_P = TAKE(d * N * g * P);
  const View square = {block, m, 1};

  for (; count--; out += LANES * stride) {
    const long pack = *packs++;
    const int *cells = c->cells + pack * LANES, dirichlet = gather_walls(c, pack, lifting, lifted, traced);
    const lanes* G = GRADIENTS(pack);
    if (c->members[pack] < members) memset(out, 0, sizeof(lanes) * stride);

    gather(n, limited, cells, block);
    at_points(c, N, block, seen);
    gather(n, stored, cells, block);
    at_points(c, N, block, density);
    gather(n * d, Sigma, cells, block);
    at_points(c, N * d, block, sigma);
    if (by_limiter) EACH(l, LANES) EACH(row, n) EACH(k, m) T[row * m + k][l] = by_limiter[(cells[l] * n + row) * n + row / m * m + k];
    evaluate(c, kernel, settings, pack, 3, 4, (lanes*[]){seen, density, sigma, A, weight, df, by_P});
    EACH(i, N * g * P) weight[i] *= 1 / tau;
    EACH(link, link_count) {
      mass(c, 1, df + (N + link) * P, SET, square, spare);
      product(m, m, m, square, (View){T + links[2 * link + 1] * m * m, m, 1}, SET, (View){own, m, 1});
      EACH(l, LANES) EACH(e, m * m) between[(cells[l] * link_count + link) * m * m + e] = -own[e][l];
    }

    for (long s = 0; s < N; s += g) { /* the group's first species */
      const View tangent = {T + s * size * m, m, 1};
      mass(c, g, A + s * g * P, SET, (View){mobility, m, 1}, spare);
      mass(c, g, weight + s * g * P, SET, (View){own, m, 1}, spare);
      if (any_of(g * g * P, df + s * g * P)) {
        mass(c, g, df + s * g * P, SET, square, spare);
        product(m, m, m, square, tangent, SUBTRACT, (View){own, m, 1});
      }
      EACH(trial, c->members[pack]) {
        EACH(k, d) {
          const View dQ_k = {dQ + k * m * m, m, 1};
          const long entry = (k * N + s) * g * P;
          EACH(j, g) times_gradient(c, m, mobility + j * size, G_OF(trial, s + j) + k * size * size, dQ + k * m * m + j * size);
          if (trial) continue;
          if (any_of(g * g * P, by_P + entry)) mass(c, g, by_P + entry, ADD, dQ_k, spare);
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
