/* The cells' shares of the condensed residual and Jacobian. packs.h describes the arrays.
 *
 * With m[X] the mass matrix weighted by X, Â = m[A] and N̂ = m[Aᵀs''], each direction k has
 *   Z_k = G_k W,   Σ_k = N̂⁻¹ Âᵀ Z_k,   Q_k = Â Σ_k.
 * These tie `g` species to each other, so the kernels give matrices as (group, i, j, point). Rows and
 * columns of a group's cell matrices are (species, basis function), m in all.
 */
#include "../../physics/assembly/packs.h"

/* Fill `fields` with Z, Σ and Q, each as (pack, i, k, a). The `ledger` is (account, cell, i, a) for so many
 * `cells`. It gains the moments of u and of f, the flux through Dirichlet facets, and Gᵀ Q. W and `variation` are
 * (cell, i, a), and `lifting` is (slot, i, k, a). */
void residual(const Cells* c, const Kernel* kernel, const double* settings, long g, const double* W,
              const double* variation, const double* lifting, lanes* fields, long cells, double* ledger) {
  g = FIXED_GROUP;
  DIMENSIONS, m = g * size;
  ACCOUNTS;
  lanes *Z = fields, *Sigma = Z + c->packs * n * d, *Q = Sigma + c->packs * n * d;
  lanes *spare = c->work, *local = TAKE(n * d), *M = TAKE(m * (m + d));
  lanes *w = TAKE(N * P), *zeta = TAKE(N * d * P), *u = TAKE(N * P), *f = TAKE(N * P);
  lanes *A = TAKE(N * g * P), *At_hessian = TAKE(N * g * P), *right = TAKE(N * d * P);
  const long together = N / GRADIENTS_OF(c);

  for (long pack = 0; pack < c->packs; ++pack, Z += n * d, Sigma += n * d, Q += n * d) {
    const int *patch = c->patch + pack * c->most_members * LANES, *slots = c->slots + pack * LANES;
    const lanes* G = GRADIENTS(pack);

    const int dirichlet = any_fixed(slots);
    if (dirichlet) gather(n * d, lifting, slots, Z);
    EACH(member, c->members[pack]) {
      gather(n, variation, patch + member * LANES, local);
      EACH(i, GRADIENTS_OF(c))
        product(d * size, together, size, (View){G_OF(member, i), size, 1}, (View){local + i * size, 1, size},
                member || dirichlet ? ADD : SET, (View){Z + i * d * size, 1, d * size});
    }
    gather(n, W, c->cells + pack * LANES, local);
    at_points(c, N, local, w);
    at_points(c, N * d, Z, zeta);
    evaluate(c, kernel, settings, pack, 2, 5, (lanes*[]){w, zeta, u, f, A, At_hessian, right});
    moments(c, N, u, local);
    scatter_add(n, local, patch, U);
    moments(c, N, f, local);
    scatter_add(n, local, patch, F);

    moments(c, N * d, right, local);
#define SIDE M[(i * size + a) * (m + d) + m + k]
    for (long first = 0; first < N; first += g) {
      mass(c, g, At_hessian + first * g * P, SET, (View){M, m + d, 1}, spare);
      EACH(i, g) EACH(k, d) EACH(a, size) SIDE = local[((first + i) * d + k) * size + a];
      solve(m, m + d, M);
      EACH(i, g) EACH(k, d) EACH(a, size) Sigma[((first + i) * d + k) * size + a] = SIDE;
    }

    lanes *sigma = zeta, *q = right;
    at_points(c, N * d, Sigma, sigma);
    EACH(i, N) EACH(k, d) EACH(p, P) {
      lanes sum = {0};
      EACH(j, g) sum += A[(i * g + j) * P + p] * sigma[(((g < N ? i : 0) + j) * d + k) * P + p];
      q[(i * d + k) * P + p] = sum;
    }
    moments(c, N * d, q, Q);
    if (dirichlet) subtract_wall_flux(c, pack, Q, inflow);
    EACH(member, c->members[pack]) {
      EACH(i, GRADIENTS_OF(c))
        product(size, together, d * size, (View){G_OF(member, i), 1, size}, (View){Q + i * d * size, 1, d * size}, SET,
                (View){local + i * size, 1, size});
      scatter_add(n, local, patch + member * LANES, GtQ);
    }
  }
}

/* The patch matrices of J/τ for so many `packs`, as
 * (cell, group, member, i, a, member, j, b). With Y = Â N̂⁻¹,
 *   dQ_k = Y Âᵀ G_k dW + (Y m[∂(Aᵀζ_k − Aᵀs''σ_k)/∂w] + m[∂(Aσ_k)/∂w]) dW.
 * Blocks of absent members are zero. `lifting` is (slot, k, n, n).
 * The reaction's derivative within the groups is included. That for the `links` between groups goes
 * to `between`, as (cell, link, a, b).
 * G acts on `drive` (N × N) times W, which is the identity but for the `drifts` (pair, 2). For groups of one,
 * their matrices follow those of the groups.
 */
void jacobian(const Cells* c, const Kernel* kernel, const double* settings, double tau, long g, long links,
              long drift_count, const int* drifts, const double* drive, const double* W, const lanes* fields,
              const double* lifting, double* between, long count, const int* packs, long members, double* out) {
  g = FIXED_GROUP;
  DIMENSIONS, m = g * size, width = members * m, stride = (g < N ? N + drift_count : 1) * width * width;
  lanes *spare = c->work, *M = TAKE(2 * m * m), *E = TAKE(m * m), *block = TAKE(m * m + n);
  lanes *dQ = TAKE(d * m * m), *lifted = TAKE(d * n * n), *traced = TAKE(n * d * size);
  lanes *w = TAKE(N * P), *zeta = TAKE(N * d * P), *sigma = TAKE(N * d * P);
  lanes *A = TAKE(N * g * P), *At_hessian = TAKE(N * g * P), *du = TAKE(N * g * P), *df = TAKE((N * g + links) * P);
  lanes *d_chain = TAKE(d * N * g * P), *d_flux = TAKE(d * N * g * P);
  const lanes *Z = fields, *Sigma = Z + c->packs * n * d;
  const View Y = {M + m, 1, 2 * m}, square = {block, m, 1};

  for (; count--; out += LANES * stride) {
    const long pack = *packs++;
    const int *cells = c->cells + pack * LANES, dirichlet = gather_walls(c, pack, lifting, lifted, traced);
    const lanes* G = GRADIENTS(pack);
    if (c->members[pack] < members) memset(out, 0, sizeof(lanes) * stride);

    gather(n, W, cells, block);
    at_points(c, N, block, w);
    at_points(c, N * d, Z + pack * n * d, zeta);
    at_points(c, N * d, Sigma + pack * n * d, sigma);
    evaluate(c, kernel, settings, pack, 3, 6, (lanes*[]){w, zeta, sigma, A, At_hessian, du, df, d_chain, d_flux});
    EACH(i, N * g * P) du[i] = du[i] / tau - df[i];
    EACH(link, links) {
      mass(c, 1, df + (N * g + link) * P, SET, (View){block, size, 1}, spare);
      EACH(l, LANES) EACH(e, size * size) between[(cells[l] * links + link) * size * size + e] = -block[e][l];
    }

    for (long s = 0; s < N; s += g) { /* the group's first species */
      mass(c, g, A + s * g * P, SET, square, spare);
      mass(c, g, At_hessian + s * g * P, SET, (View){M, 1, 2 * m}, spare);
      EACH(row, m) EACH(column, m) M[row * 2 * m + m + column] = block[column * m + row];
      solve(m, 2 * m, M);
      product(m, m, m, Y, (View){block, 1, m}, SET, (View){E, m, 1});

      /* The group's own matrix, then one for each field that it feels. */
      for (long drift = -1; drift < (g < N ? drift_count : 0); ++drift) {
        if (drift >= 0 && drifts[2 * drift] != s) continue;
        const long t = drift < 0 ? s : drifts[2 * drift + 1], place = drift < 0 ? s / g : N + drift;

        EACH(trial, c->members[pack]) {
          EACH(k, d) {
            lanes* entries = dQ + k * m * m;
            const View dQ_k = {entries, m, 1};
            EACH(j, g) times_gradient(c, m, E + j * size, G_OF(trial, s + j) + k * size * size, entries + j * size);
            if (t != s) EACH(e, m * m) entries[e] *= drive[s * N + t];
            if (g == N) EACH(pair, drift_count) {
              const long i = drifts[2 * pair], j = drifts[2 * pair + 1];
              EACH(row, m) EACH(b, size) entries[row * m + j * size + b] += drive[i * N + j] * entries[row * m + i * size + b];
            }
            if (trial) continue;
            const View lift = {lifted + k * n * n + (s * n + t) * size, n, 1};
            if (dirichlet) product(m, m, m, (View){E, m, 1}, lift, ADD, dQ_k);
            if (t != s) continue;
            mass(c, g, d_flux + (k * N + s) * g * P, ADD, dQ_k, spare);
            mass(c, g, d_chain + (k * N + s) * g * P, SET, square, spare);
            product(m, m, m, Y, square, ADD, dQ_k);
          }

          EACH(test, c->members[pack]) {
            EACH(i, g) divergence(c, m, G_OF(test, s + i), !test && dirichlet ? traced + (s + i) * d * size * size : NULL,
                                  dQ + i * size * m, block + i * size * m);
            if (!test && !trial && t == s) mass(c, g, du + s * g * P, ADD, square, spare);
            unpack(m, block, width, stride, out + (place * width + test * m) * width + trial * m);
          }
        }
      }
    }
  }
}
