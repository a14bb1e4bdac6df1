/* The cells' shares of the condensed residual and Jacobian of the paper's scheme.
 *
 * With m[X] the mass matrix weighted by X, Â = m[A] and N̂ = m[Aᵀs''], the first three equations of equations.py give,
 * for each direction k,
 *   Z_k = G_k W,   Σ_k = N̂⁻¹ Âᵀ Z_k,   Q_k = Â Σ_k.
 * G is the LDG gradient, which reads a cell's patch: the cell itself and some neighbours, its "members". Z and Σ are
 * the coefficients of ζ and σ, and Q the moments of q. The fourth equation then has the term Gᵀ Q.
 *
 * These equations tie a group of g species to each other, where g is N or 1. So the kernels give matrices as
 * (group, i, j, point). The rows and columns of a group's cell matrices are (species, basis function), m in all.
 *
 * In the layouts of arrays, i and j are species, k is a direction, and a and b are basis functions. There are
 * N species, d directions, P points and `size` basis functions, and n = N · size. packs.h describes the packs of cells.
 */
#include "../../physics/assembly/packs.h"

/* Compute Z, Σ and Q in all cells, and add the cells' terms to the ledger.
 *
 *   kernel     `_values` of diffusion.py
 *   W          (cell, i, a): the coefficients of w
 *   variation  (cell with ghosts, i, a): those of the w that drives the fluxes, less a constant
 *   lifting    (slot, i, k, a): what the Dirichlet values add to Z
 *   fields     gets Z, Σ and Q, each as (pack, i, k, a)
 *   ledger     (account, cell, i, a), for so many `cells`. It gains the moments of u and of f, the flux through
 *              Dirichlet facets, and Gᵀ Q.
 */
void residual(const Cells* c, const Kernel* kernel, const double* settings, long g, const double* W,
              const double* variation, const double* lifting, lanes* fields, long cells, double* ledger) {
  g = FIXED_GROUP; /* This makes it a constant in code that is compiled for fixed sizes. */
  DIMENSIONS;
  ACCOUNTS;
  const long m = g * size;
  const long species_per_gradient = N / GRADIENTS_OF(c);

  lanes* spare = c->work;
  lanes* coefficients = TAKE(n * d);
  lanes* augmented = TAKE(m * (m + d)); /* N̂, and beside it a right side for each direction */
  /* The kernel's inputs and outputs, at the points. */
  lanes* w = TAKE(N * P);
  lanes* zeta = TAKE(N * d * P);
  lanes* u = TAKE(N * P);
  lanes* f = TAKE(N * P);
  lanes* A = TAKE(N * g * P);
  lanes* At_hessian = TAKE(N * g * P);
  lanes* At_zeta = TAKE(N * d * P);

  EACH(pack, c->packs) {
    lanes* Z = fields + pack * n * d;
    lanes* Sigma = Z + c->packs * n * d;
    lanes* Q = Sigma + c->packs * n * d;
    const int* patch = c->patch + pack * c->most_members * LANES;
    const int* slots = c->slots + pack * LANES;
    const lanes* G = GRADIENTS(pack);

    /* The first equation: Z = G W, plus the lifting of the Dirichlet values. */
    const int dirichlet = any_fixed(slots);
    if (dirichlet) gather(n * d, lifting, slots, Z);
    EACH(member, c->members[pack]) {
      gather(n, variation, patch + member * LANES, coefficients);
      const int adds = member || dirichlet;
      EACH(i, GRADIENTS_OF(c)) {
        const View gradient = {G_OF(member, i), size, 1};
        const View member_W = {coefficients + i * size, 1, size};
        const View result = {Z + i * d * size, 1, d * size};
        product(d * size, species_per_gradient, size, gradient, member_W, adds ? ADD : SET, result);
      }
    }

    /* The pointwise terms, and the moments of u and of f. */
    gather(n, W, c->cells + pack * LANES, coefficients);
    at_points(c, N, coefficients, w);
    at_points(c, N * d, Z, zeta);
    evaluate(c, kernel, settings, pack, 2, 5, (lanes*[]){w, zeta, u, f, A, At_hessian, At_zeta});
    moments(c, N, u, coefficients);
    scatter_add(n, coefficients, patch, U);
    moments(c, N, f, coefficients);
    scatter_add(n, coefficients, patch, F);

    /* The second equation: solve N̂ Σ = Âᵀ Z in each group. The solution replaces the right side. */
    moments(c, N * d, At_zeta, coefficients);
#define RIGHT_SIDE(i, k, a) augmented[((i) * size + (a)) * (m + d) + m + (k)]
    for (long first = 0; first < N; first += g) {
      mass(c, g, At_hessian + first * g * P, SET, (View){augmented, m + d, 1}, spare);
      EACH(i, g) EACH(k, d) EACH(a, size) RIGHT_SIDE(i, k, a) = coefficients[((first + i) * d + k) * size + a];
      solve(m, m + d, augmented);
      EACH(i, g) EACH(k, d) EACH(a, size) Sigma[((first + i) * d + k) * size + a] = RIGHT_SIDE(i, k, a);
    }
#undef RIGHT_SIDE

    /* The third equation: Q has the moments of Aσ. The arrays of ζ and Aᵀζ are free to hold σ and Aσ. */
    lanes* sigma = zeta;
    lanes* q = At_zeta;
    at_points(c, N * d, Sigma, sigma);
    EACH(i, N) EACH(k, d) EACH(p, P) {
      const long first = g < N ? i : 0; /* of the group that species i is in */
      lanes sum = {0};
      EACH(j, g) sum += A[(i * g + j) * P + p] * sigma[((first + j) * d + k) * P + p];
      q[(i * d + k) * P + p] = sum;
    }
    moments(c, N * d, q, Q);

    /* The fourth equation: the flux through Dirichlet facets, and each member's share of Gᵀ Q. */
    if (dirichlet) subtract_wall_flux(c, pack, Q, inflow);
    EACH(member, c->members[pack]) {
      EACH(i, GRADIENTS_OF(c)) {
        const View transposed_gradient = {G_OF(member, i), 1, size};
        const View flux_moments = {Q + i * d * size, 1, d * size};
        const View result = {coefficients + i * size, 1, size};
        product(size, species_per_gradient, d * size, transposed_gradient, flux_moments, SET, result);
      }
      scatter_add(n, coefficients, patch + member * LANES, GtQ);
    }
  }
}

/* Compute the patch matrices of the Jacobian of U/τ + Gᵀ Q − F, for `count` of the packs. With Y = Â N̂⁻¹,
 *   dQ_k = Y Âᵀ G_k dW + (Y m[∂(Aᵀζ_k − Aᵀs''σ_k)/∂w] + m[∂(Aσ_k)/∂w]) dW.
 *
 *   kernel       `_slopes` of diffusion.py
 *   links        the number of pairs of species in different groups that reactions couple
 *   drifts       (drift_count, 2): the pairs of a species and a field that it feels
 *   drive        (N, N): G acts on this matrix times W. It is the identity, but for the drifts.
 *   W            (cell, i, a)
 *   fields       Z, Σ and Q, as `residual` has left them
 *   lifting      (slot, k, n, n): the derivative of the Dirichlet values' share of Z
 *   link_blocks  (cell, link, a, b): gets the reaction's derivative for the links. That within a group goes to `out`.
 *   packs        (count): the packs, whose patches have at most so many `members`
 *   out          (cell, matrix, member, i, a, member, j, b): gets a matrix for each group. If g is 1, one for each
 *                drift follows those. The blocks of absent members are zero.
 */
void jacobian(const Cells* c, const Kernel* kernel, const double* settings, double tau, long g, long links,
              long drift_count, const int* drifts, const double* drive, const double* W, const lanes* fields,
              const double* lifting, double* link_blocks, long count, const int* packs, long members, double* out) {
  g = FIXED_GROUP;
  DIMENSIONS;
  const long m = g * size;
  const long width = members * m; /* of a patch matrix */
  const long separate_drifts = g < N ? drift_count : 0;
  const long entries_per_cell = (g < N ? N + drift_count : 1) * width * width;
  const lanes* Z = fields;
  const lanes* Sigma = Z + c->packs * n * d;

  lanes* spare = c->work;
  lanes* augmented = TAKE(2 * m * m); /* N̂ᵀ, and beside it Âᵀ, which the solve turns into Yᵀ */
  lanes* YAt = TAKE(m * m);           /* Y Âᵀ */
  lanes* block = TAKE(m * m + n);     /* room for one matrix of a group, or for a cell's W */
  lanes* dQ = TAKE(d * m * m);
  lanes* lifted = TAKE(d * n * n);
  lanes* traced = TAKE(n * d * size);
  /* The kernel's inputs and outputs, at the points. */
  lanes* w = TAKE(N * P);
  lanes* zeta = TAKE(N * d * P);
  lanes* sigma = TAKE(N * d * P);
  lanes* A = TAKE(N * g * P);
  lanes* At_hessian = TAKE(N * g * P);
  lanes* du = TAKE(N * g * P);
  lanes* df = TAKE((N * g + links) * P);
  lanes* d_chain = TAKE(d * N * g * P);
  lanes* d_flux = TAKE(d * N * g * P);
  const View Y = {augmented + m, 1, 2 * m};
  const View YAt_view = {YAt, m, 1};
  const View block_view = {block, m, 1};

  EACH(position, count) {
    const long pack = packs[position];
    double* matrices = out + position * LANES * entries_per_cell;
    const int* cells = c->cells + pack * LANES;
    const int dirichlet = gather_walls(c, pack, lifting, lifted, traced);
    const lanes* G = GRADIENTS(pack);
    if (c->members[pack] < members) memset(matrices, 0, sizeof(lanes) * entries_per_cell);

    /* The pointwise terms. From here on, `du` holds the derivative of u/τ − f. */
    gather(n, W, cells, block);
    at_points(c, N, block, w);
    at_points(c, N * d, Z + pack * n * d, zeta);
    at_points(c, N * d, Sigma + pack * n * d, sigma);
    evaluate(c, kernel, settings, pack, 3, 6, (lanes*[]){w, zeta, sigma, A, At_hessian, du, df, d_chain, d_flux});
    EACH(e, N * g * P) du[e] = du[e] / tau - df[e];
    EACH(link, links) {
      mass(c, 1, df + (N * g + link) * P, SET, (View){block, size, 1}, spare);
      EACH(lane, LANES) EACH(e, size * size) {
        link_blocks[(cells[lane] * links + link) * size * size + e] = -block[e][lane];
      }
    }

    for (long first = 0; first < N; first += g) { /* the group's first species */
      /* Find Y and Y Âᵀ. */
      mass(c, g, A + first * g * P, SET, block_view, spare);
      mass(c, g, At_hessian + first * g * P, SET, (View){augmented, 1, 2 * m}, spare);
      EACH(row, m) EACH(column, m) augmented[row * 2 * m + m + column] = block[column * m + row];
      solve(m, 2 * m, augmented);
      product(m, m, m, Y, (View){block, 1, m}, SET, YAt_view);

      /* Make the group's own matrix, for which `drift` is −1, and then one for each field that the group feels. */
      for (long drift = -1; drift < separate_drifts; ++drift) {
        if (drift >= 0 && drifts[2 * drift] != first) continue;
        const long varied = drift < 0 ? first : drifts[2 * drift + 1]; /* the first species of the columns */
        const long place = drift < 0 ? first / g : N + drift;
        const int is_own_matrix = varied == first;

        EACH(trial, c->members[pack]) {
          /* Find dQ for a change of W in the member `trial`. Member 0 is the cell itself. */
          EACH(k, d) {
            lanes* entries = dQ + k * m * m;
            const View dQ_k = {entries, m, 1};
            EACH(j, g) {
              times_gradient(c, m, YAt + j * size, G_OF(trial, first + j) + k * size * size, entries + j * size);
            }
            if (!is_own_matrix) {
              EACH(e, m * m) entries[e] *= drive[first * N + varied];
            }
            if (g == N) { /* The fields are in the group, and their columns gain those of the species. */
              EACH(pair, drift_count) {
                const long i = drifts[2 * pair];
                const long j = drifts[2 * pair + 1];
                EACH(row, m) EACH(b, size) {
                  entries[row * m + j * size + b] += drive[i * N + j] * entries[row * m + i * size + b];
                }
              }
            }
            /* Only the cell's own W changes its lifting and its pointwise terms. */
            if (trial != 0) continue;
            const View d_lifting = {lifted + k * n * n + (first * n + varied) * size, n, 1};
            if (dirichlet) product(m, m, m, YAt_view, d_lifting, ADD, dQ_k);
            if (!is_own_matrix) continue;
            mass(c, g, d_flux + (k * N + first) * g * P, ADD, dQ_k, spare);
            mass(c, g, d_chain + (k * N + first) * g * P, SET, block_view, spare);
            product(m, m, m, Y, block_view, ADD, dQ_k);
          }

          /* Each member `test` gets its share of Gᵀ dQ. The cell itself also has its walls, and u/τ − f. */
          EACH(test, c->members[pack]) {
            EACH(i, g) {
              const lanes* traces = test == 0 && dirichlet ? traced + (first + i) * d * size * size : NULL;
              divergence(c, m, G_OF(test, first + i), traces, dQ + i * size * m, block + i * size * m);
            }
            if (test == 0 && trial == 0 && is_own_matrix) mass(c, g, du + first * g * P, ADD, block_view, spare);
            unpack(m, block, width, entries_per_cell, matrices + (place * width + test * m) * width + trial * m);
          }
        }
      }
    }
  }
}
