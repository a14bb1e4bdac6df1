/* The cells' shares of the condensed residual and Jacobian. packs.h describes the arrays.
 *
 * With m[X] the mass matrix weighted by X, Â = m[A] and N̂ = m[Aᵀs''], each direction k has
 *   Z_k = G_k W,   Σ_k = N̂⁻¹ Âᵀ Z_k,   Q_k = Â Σ_k.
 * Rows and columns of cell matrices are (species, basis function).
 */
#include "packs.h"

/* Fill Z, Σ and Q, and add the moments of u and f, and Gᵀ Q. */
void residual(const Cells* c, const Kernel* kernel, long packs, const double* W, const double* variation,
              const double* lifting, lanes* Z, lanes* Sigma, lanes* Q, double* U, double* F, double* GtQ) {
  DIMENSIONS;
  lanes *unused = c->work, *local = TAKE(n * d), *M = TAKE(n * (n + d));
  lanes *w = TAKE(N * P), *zeta = TAKE(N * d * P), *u = TAKE(N * P), *f = TAKE(N * P);
  lanes *A = TAKE(N * N * P), *At_hessian = TAKE(N * N * P), *right = TAKE(N * d * P);
  const View by_species = {local, 1, size};

  for (long pack = 0; pack < packs; ++pack, Z += n * d, Sigma += n * d, Q += n * d) {
    const int *patch = c->patch + pack * c->most_members * LANES, *slots = c->slots + pack * LANES;
    const lanes* G = c->G + c->starts[pack] * d * size * size;

    const int dirichlet = any_fixed(slots);
    if (dirichlet) gather(n * d, lifting, slots, Z);
    EACH(member, c->members[pack]) {
      gather(n, variation, patch + member * LANES, local);
      const View block = {G + member * d * size * size, size, 1};
      product(d * size, N, size, block, by_species, member || dirichlet ? ADD : SET, (View){Z, 1, d * size});
    }
    gather(n, W, c->cells + pack * LANES, local);
    at_points(c, N, local, w);
    at_points(c, N * d, Z, zeta);
    evaluate(c, kernel, pack, 2, 5, (lanes*[]){w, zeta, u, f, A, At_hessian, right});
    moments(c, N, u, local);
    scatter_add(n, local, patch, U);
    moments(c, N, f, local);
    scatter_add(n, local, patch, F);

    mass(c, At_hessian, SET, (View){M, n + d, 1}, unused);
    moments(c, N * d, right, local);
#define SIDE M[(i * size + a) * (n + d) + n + k]
    EACH(i, N) EACH(k, d) EACH(a, size) SIDE = local[(i * d + k) * size + a];
    solve(n, n + d, M);
    EACH(i, N) EACH(k, d) EACH(a, size) Sigma[(i * d + k) * size + a] = SIDE;

    lanes *sigma = zeta, *q = right;
    at_points(c, N * d, Sigma, sigma);
    EACH(i, N) EACH(k, d) EACH(p, P) {
      lanes sum = {0};
      EACH(j, N) sum += A[(i * N + j) * P + p] * sigma[(j * d + k) * P + p];
      q[(i * d + k) * P + p] = sum;
    }
    moments(c, N * d, q, Q);
    EACH(member, c->members[pack]) {
      const View transposed = {G + member * d * size * size, 1, size};
      product(size, N, d * size, transposed, (View){Q, 1, d * size}, SET, by_species);
      scatter_add(n, local, patch + member * LANES, GtQ);
    }
  }
}

/* The patch matrices of J/τ for the packs from `first` to `end`, scaled as `unpack` does,
 * as (cell, member, i, a, member, j, b). With Y = Â N̂⁻¹,
 *   dQ_k = Y Âᵀ G_k dW + (Y m[∂(Aᵀζ_k − Aᵀs''σ_k)/∂w] + m[∂(Aσ_k)/∂w]) dW.
 * Blocks of absent members are zero.
 */
void jacobian(const Cells* c, const Kernel* kernel, long first, long end, long members, double tau,
              const double* factors, const double* columns, const double* W, const lanes* Z, const lanes* Sigma,
              const double* lifting, const double* traces, double* out) {
  DIMENSIONS;
  lanes *unused = c->work, *M = TAKE(2 * n * n), *E = TAKE(n * n), *block = TAKE(n * n);
  lanes *dQ = TAKE(d * n * n), *fixed = TAKE(d * n * n);
  lanes *w = TAKE(N * P), *zeta = TAKE(N * d * P), *sigma = TAKE(N * d * P);
  lanes *A = TAKE(N * N * P), *At_hessian = TAKE(N * N * P), *du = TAKE(N * N * P), *df = TAKE(N * N * P);
  lanes *d_chain = TAKE(d * N * N * P), *d_flux = TAKE(d * N * N * P);
  const View Y = {M + n, 1, 2 * n}, square = {block, n, 1};
  const long width = members * n;

  for (long pack = first; pack < end; ++pack, out += LANES * width * width) {
    const int* slots = c->slots + pack * LANES;
    const lanes* G = c->G + c->starts[pack] * d * size * size;
    const int dirichlet = any_fixed(slots);
    if (c->members[pack] < members) memset(out, 0, sizeof(lanes) * width * width);

    gather(n, W, c->cells + pack * LANES, block);
    at_points(c, N, block, w);
    at_points(c, N * d, Z + pack * n * d, zeta);
    at_points(c, N * d, Sigma + pack * n * d, sigma);
    evaluate(c, kernel, pack, 3, 6, (lanes*[]){w, zeta, sigma, A, At_hessian, du, df, d_chain, d_flux});
    EACH(i, N * N * P) du[i] = du[i] / tau - df[i];

    mass(c, A, SET, square, unused);
    mass(c, At_hessian, SET, (View){M, 1, 2 * n}, unused);
    EACH(row, n) EACH(column, n) M[row * 2 * n + n + column] = block[column * n + row];
    solve(n, 2 * n, M);
    product(n, n, n, Y, (View){block, 1, n}, SET, (View){E, n, 1});

    EACH(trial, c->members[pack]) {
      if (!trial && dirichlet) gather(d * n * n, lifting, slots, fixed);
      EACH(k, d) {
        const View dQ_k = {dQ + k * n * n, n, 1}, G_k = {G + (trial * d + k) * size * size, size, 1};
        EACH(j, N)
          product(n, size, size, (View){E + j * size, n, 1}, G_k, SET, (View){dQ + k * n * n + j * size, n, 1});
        if (trial) continue;
        mass(c, d_flux + k * N * N * P, ADD, dQ_k, unused);
        mass(c, d_chain + k * N * N * P, SET, square, unused);
        product(n, n, n, Y, square, ADD, dQ_k);
        if (dirichlet) product(n, n, n, (View){E, n, 1}, (View){fixed + k * n * n, n, 1}, ADD, dQ_k);
      }
      if (!trial && dirichlet) gather(n * d * size, traces, slots, fixed);

      EACH(test, c->members[pack]) {
        EACH(i, N) EACH(k, d) {
          const View rows = {block + i * size * n, n, 1}, dQ_ik = {dQ + (k * n + i * size) * n, n, 1};
          product(size, n, size, (View){G + (test * d + k) * size * size, 1, size}, dQ_ik, k ? ADD : SET, rows);
          if (!test && dirichlet)
            product(size, n, size, (View){fixed + (i * d + k) * size * size, 1, size}, dQ_ik, ADD, rows);
        }
        if (!test && !trial) mass(c, du, ADD, square, unused);
        unpack(c, block, factors, columns, width, out + (test * width + trial) * n);
      }
    }
  }
}
