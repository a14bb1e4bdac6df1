/* The cells' shares of the Jacobian of the edge scheme's storage, diffusion and reactions.
 *
 * For each direction k, the coefficients of σ are Σ_k = G_k P, and Q_k holds the moments of the flux at P and σ. With
 * M[X] for the mass matrix weighted by X,
 *
 *   dQ_k = M[A] G_k dP + M[∂q_k/∂P] dP.
 *
 * G_k reads a cell and its neighbours, the members of its patch, so a cell's share is a matrix on that patch. The
 * species fall into groups of `g`, each with a matrix of its own. Only reactions tie one group to another: a
 * link is a pair of species (i, j) in different groups for which f_i depends on ρ_j.
 *
 * packs.h describes the packs and the patches. Its macros need the names `c` for the cells, `g`, `G` and `spare`.
 * DIMENSIONS defines N species, d directions, `size` basis functions, P points (not the density) and n = N · size.
 * A group has m = g · size coefficients in a cell.
 */
#include "../../physics/assembly/packs.h"

/* The work space for one pack. Where a second species j follows a species i, it is one of the group of i. */
typedef struct {
  /* At the points: the kernel's inputs, and its outputs, which carry the quadrature's weights. */
  lanes* limited;    /* (species, point): the density that reactions see */
  lanes* density;    /* (species, point) */
  lanes* sigma;      /* (species, direction, point) */
  lanes* A;          /* (i, j, point) */
  lanes* storage;    /* (i, j, point): ω/τ on the diagonal, and 0 for a field */
  lanes* df;         /* (i, j, point), followed by (link, point): the derivative of f in the limited density */
  lanes* dq;         /* (direction, i, j, point): the derivative of the flux in the density, for a fixed σ */
  /* For all species. */
  lanes* limiter;    /* (n, m): the derivative of the limited coefficients */
  lanes* lifting;    /* (direction, n, n): the derivative of what Dirichlet values add to σ */
  lanes* traces;     /* (species, direction, a, b): what Dirichlet facets add to G as it acts on test functions */
  /* For one group at a time. */
  lanes* mass_of_A;  /* (m, m): M[A] */
  lanes* local;      /* (m, m): the derivative of the storage less the reactions */
  lanes* dQ;         /* (direction, m, m): in the coefficients of one member of the patch */
  lanes* block;      /* (m, m), or the gathered coefficients of a field */
  lanes* spare;      /* all that follows them */
} JacobianWork;

/* Lay the work space out in the memory of `c`. */
INLINE JacobianWork lay_out_work(const Cells* c, long g, long link_count) {
  DIMENSIONS;
  const long m = g * size;
  lanes* spare = c->work;
  JacobianWork work;
  work.mass_of_A = TAKE(m * m);
  work.limiter = TAKE(n * m);
  work.block = TAKE(m * m + n * d);
  work.local = TAKE(m * m);
  work.dQ = TAKE(d * m * m);
  work.lifting = TAKE(d * n * n);
  work.traces = TAKE(n * d * size);
  work.limited = TAKE(N * P);
  work.density = TAKE(N * P);
  work.sigma = TAKE(N * d * P);
  work.A = TAKE(N * g * P);
  work.storage = TAKE(N * g * P);
  work.df = TAKE((N * g + link_count) * P);
  work.dq = TAKE(d * N * g * P);
  work.spare = spare;
  return work;
}

/* Put the values of `count` polynomials in these `cells` into `values`. The `coefficients` are (cell, count, a). */
INLINE void gather_at_points(const Cells* c, const int* cells, long count, const double* coefficients,
                             const JacobianWork* work, lanes* values) {
  DIMENSIONS;
  gather(count * size, coefficients, cells, work->block);
  at_points(c, count, work->block, values);
}

/* Fill `limiter` of the work space with each group's diagonal block of `limiter_slopes` (cell, n, n). */
INLINE void gather_limiter_slopes(const Cells* c, long g, const int* cells, const double* limiter_slopes,
                                  const JacobianWork* work) {
  DIMENSIONS;
  const long m = g * size;
  EACH(l, LANES) EACH(row, n) EACH(k, m) {
    const long column = row / m * m + k;
    work->limiter[row * m + k][l] = limiter_slopes[(cells[l] * n + row) * n + column];
  }
}

/* Put the derivative of −f for each link into `link_blocks`. There are links only if each species is a group. */
INLINE void put_link_blocks(const Cells* c, long g, const int* cells, long link_count, const int* links,
                            const JacobianWork* work, double* link_blocks) {
  DIMENSIONS;
  const long m = g * size;
  const View mass_of_df = {work->block, m, 1};
  EACH(link, link_count) {
    const long column_species = links[2 * link + 1];
    const View limiter = {work->limiter + column_species * m * m, m, 1};
    mass(c, 1, work->df + (N + link) * P, SET, mass_of_df, work->spare);
    product(m, m, m, mass_of_df, limiter, SET, (View){work->local, m, 1});
    EACH(l, LANES) EACH(e, m * m) link_blocks[(cells[l] * link_count + link) * m * m + e] = -work->local[e][l];
  }
}

/* Fill `mass_of_A` and `local` of the work space, for the group that begins with the species `first`. */
INLINE void find_local_matrices(const Cells* c, long g, long first, const JacobianWork* work) {
  DIMENSIONS;
  const long m = g * size;
  const View local = {work->local, m, 1};
  mass(c, g, work->A + first * g * P, SET, (View){work->mass_of_A, m, 1}, work->spare);
  mass(c, g, work->storage + first * g * P, SET, local, work->spare);
  const lanes* df = work->df + first * g * P;
  if (any_of(g * g * P, df)) {
    const View mass_of_df = {work->block, m, 1};
    const View limiter = {work->limiter + first * size * m, m, 1};
    mass(c, g, df, SET, mass_of_df, work->spare);
    product(m, m, m, mass_of_df, limiter, SUBTRACT, local);
  }
}

/* Fill `dQ` of the work space with that group's derivative in the member `trial` of the patch. */
INLINE void find_flux_slopes(const Cells* c, long g, long first, const lanes* G, long trial, int has_walls,
                             const JacobianWork* work) {
  DIMENSIONS;
  const long m = g * size;
  EACH(k, d) {
    lanes* dQ_k = work->dQ + k * m * m;
    EACH(j, g) {
      const lanes* G_k = G_OF(trial, first + j) + k * size * size;
      times_gradient(c, m, work->mass_of_A + j * size, G_k, dQ_k + j * size);
    }
    if (trial > 0) continue;

    /* The cell's own coefficients also act through A, and through the jump to a Dirichlet value. */
    const lanes* dq = work->dq + (k * N + first) * g * P;
    if (any_of(g * g * P, dq)) mass(c, g, dq, ADD, (View){dQ_k, m, 1}, work->spare);
    if (has_walls) {
      const View lifting = {work->lifting + k * n * n + first * size * (n + 1), n, 1};  /* the group's diagonal block */
      product(m, m, m, (View){work->mass_of_A, m, 1}, lifting, ADD, (View){dQ_k, m, 1});
    }
  }
}

/* Fill `block` of the work space with the divergence of its `dQ`, tested on the member `test` of the patch. */
INLINE void find_divergence_block(const Cells* c, long g, long first, const lanes* G, long test, int has_walls,
                                  const JacobianWork* work) {
  DIMENSIONS;
  const long m = g * size;
  EACH(i, g) {
    const lanes* traces = test == 0 && has_walls ? work->traces + (first + i) * d * size * size : NULL;
    divergence(c, m, G_OF(test, first + i), traces, work->dQ + i * size * m, work->block + i * size * m);
  }
}

/* Put the patch matrices of the derivative of U/τ + loss into `out`, for a list of `count` packs.
 *
 * kernel:         gives A, the storage, df and dq of the work space, from the limited density, the density and σ.
 * links:          (link, 2), the species i and j of each.
 * limited:        (cell, species, a), the coefficients of the density that reactions see.
 * stored:         (cell, species, a), those of the density itself.
 * Sigma:          (cell, species, direction, a).
 * limiter_slopes: (cell, n, n), the derivative of `limited` in `stored`. It is null if there are no reactions.
 * lifting:        (slot, direction, n, n), for the cells with a Dirichlet facet.
 * link_blocks:    (cell, link, a, b). It gets the reactions' derivatives for the links.
 * out:            (listed cell, group, member, i, a, member, j, b), with so many `members`. Absent ones get zeros.
 */
void jacobian(const Cells* c, const Kernel* kernel, const double* settings, double tau, long g, long link_count,
              const int* links, const double* limited, const double* stored, const double* Sigma,
              const double* limiter_slopes, const double* lifting, double* link_blocks, long count, const int* packs,
              long members, double* out) {
  g = FIXED_GROUP;  /* It is a constant if the code is compiled for fixed sizes. */
  DIMENSIONS;
  const long m = g * size;
  const long width = members * m;
  const long entries_per_cell = N / g * width * width;
  const JacobianWork work = lay_out_work(c, g, link_count);

  EACH(listed, count) {
    const long pack = packs[listed];
    const int* cells = c->cells + pack * LANES;
    const int has_walls = gather_walls(c, pack, lifting, work.lifting, work.traces);
    const lanes* G = GRADIENTS(pack);
    double* matrices = out + listed * LANES * entries_per_cell;
    if (c->members[pack] < members) memset(matrices, 0, sizeof(lanes) * entries_per_cell);

    gather_at_points(c, cells, N, limited, &work, work.limited);
    gather_at_points(c, cells, N, stored, &work, work.density);
    gather_at_points(c, cells, N * d, Sigma, &work, work.sigma);
    if (limiter_slopes) gather_limiter_slopes(c, g, cells, limiter_slopes, &work);
    lanes* kernel_arrays[] = {work.limited, work.density, work.sigma, work.A, work.storage, work.df, work.dq};
    evaluate(c, kernel, settings, pack, 3, 4, kernel_arrays);
    EACH(e, N * g * P) work.storage[e] *= 1 / tau;
    put_link_blocks(c, g, cells, link_count, links, &work, link_blocks);

    for (long first = 0; first < N; first += g) {  /* the group's first species */
      find_local_matrices(c, g, first, &work);
      EACH(trial, c->members[pack]) {
        find_flux_slopes(c, g, first, G, trial, has_walls, &work);
        EACH(test, c->members[pack]) {
          find_divergence_block(c, g, first, G, test, has_walls, &work);
          if (test == 0 && trial == 0) {
            EACH(e, m * m) work.block[e] += work.local[e];
          }
          double* corner = matrices + (first / g * width + test * m) * width + trial * m;
          unpack(m, work.block, width, entries_per_cell, corner);
        }
      }
    }
  }
}
