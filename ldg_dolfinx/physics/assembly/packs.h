/* The work on the cells that both schemes share: quadrature, mass matrices, and products with the LDG gradient G.
 *
 * A *pack* has LANES cells, one in each lane of the vectors of lanes.h. A cell's *patch* is the cell itself and the
 * neighbours that its gradient reads, which are the patch's *members*. In the shapes of arrays, i and j are species, k
 * is a direction, and a and b are basis functions. An array of the type `lanes` has no further axis for the lanes.
 */
#include "lanes.h"

/* The owned cells of a rank. packs.py fills it in this order. */
typedef struct {
  long packs;
  long species;
  long dimension;
  long size;               /* the basis functions of a cell */
  long points;             /* its quadrature points */
  long most_members;       /* the size of the largest patch */
  long gradients;          /* 1 if all species share G, else one for each */
  long axes;               /* the basis and the points are products of so many axes, of which a simplex has one */
  long axis_pairs;         /* the unordered pairs of basis functions on one axis */
  long axis_points;        /* the points on one axis */
  const double* table;     /* (basis function, point) */
  const double* products;  /* (pair, point) on one axis: the products of two basis functions */
  const int* pairs;        /* (a, b): their pairs on all axes, as one index */
  const int* cells;        /* (pack, lane) */
  const int* patch;        /* (pack, member, lane): the cell, then its neighbours, then −1 */
  const int* members;      /* (pack): the size of its largest patch */
  const int* slots;        /* (pack, lane): a cell's entry in the Dirichlet arrays, or −1 */
  const double* traces;    /* (slot, i, k, a, b): what Dirichlet facets add to G as it acts on test functions */
  const long* starts;      /* (pack): its first member in G */
  const lanes* G;          /* (member, gradient, k, a, b) */
  const lanes* weights;    /* (pack, point) */
  lanes* work;             /* the work space, from which each routine may TAKE */
} Cells;

/* A compiled UFL expression, as `Kernel.bound` in formulas/compiling/kernel.py makes it. */
typedef struct {
  /* Its loop, which formulas/compiling/loops.h describes. */
  void (*evaluate)(long cells, long points, const void* given, const double* settings, const void** arrays);
  const void* given;     /* the loop's own numbers */
  long count;            /* the number of its `fields` */
  const lanes** fields;  /* its inputs that vary in space, each as (pack, entry, point) */
  const long* sizes;     /* (field): its entries */
} Kernel;

/* The sizes of the Cells c. One library serves all small problems, and reads them at run time. A large problem is worth
 * code for its own sizes. FIXED_GROUP is the number of species that are tied together, or else the routine's own g. */
#ifdef FIXED
#define SPECIES_OF(c) FIXED_SPECIES
#define DIMENSION_OF(c) FIXED_DIMENSION
#define SIZE_OF(c) FIXED_SIZE
#define POINTS_OF(c) FIXED_POINTS
#define GRADIENTS_OF(c) FIXED_GRADIENTS
#define AXES_OF(c) FIXED_AXES
#define AXIS_PAIRS_OF(c) FIXED_AXIS_PAIRS
#define AXIS_POINTS_OF(c) FIXED_AXIS_POINTS
#else
#define SPECIES_OF(c) c->species
#define DIMENSION_OF(c) c->dimension
#define SIZE_OF(c) c->size
#define POINTS_OF(c) c->points
#define GRADIENTS_OF(c) c->gradients
#define AXES_OF(c) c->axes
#define AXIS_PAIRS_OF(c) c->axis_pairs
#define AXIS_POINTS_OF(c) c->axis_points
#define FIXED_GROUP g
#endif

/* Declare the sizes of the Cells `c`: N species, d directions, `size` basis functions, P points, and n unknowns in a
 * cell. */
#define DIMENSIONS \
  const long N = SPECIES_OF(c), d = DIMENSION_OF(c), size = SIZE_OF(c), P = POINTS_OF(c), n = N * size

/* Declare the first four accounts of a `ledger` for so many `cells`, each as (cell, i, a). They are STORED, PRODUCTION,
 * INFLOW and DIFFUSION of interfaces/term.py. */
#define ACCOUNTS double *U = ledger, *F = U + cells * n, *inflow = F + cells * n, *GtQ = inflow + cells * n

/* The blocks of G that belong to a pack. */
#define GRADIENTS(pack) (c->G + c->starts[pack] * GRADIENTS_OF(c) * d * size * size)

/* Of those blocks, in the local variable `G`, the ones that species i has for a member of the patch, as (k, a, b). */
#define G_OF(member, i) (G + ((member) * GRADIENTS_OF(c) + (i) % GRADIENTS_OF(c)) * d * size * size)

/* Take the next `count` entries of the work space, by moving the local pointer `spare` past them. */
#define TAKE(count) ((spare += (count)) - (count))

/* Evaluate polynomials with the `coefficients` (count, basis function), for `values` (count, point). */
SIZED void at_points(const Cells* c, long count, const lanes* coefficients, lanes* values) {
  tabulate(POINTS_OF(c), SIZE_OF(c), (View){c->table, 1, POINTS_OF(c)}, count, coefficients, values);
}

/* Integrate functions against the basis: from their values times the weights (count, point) to `out` (count, a). */
SIZED void moments(const Cells* c, long count, const lanes* weighted, lanes* out) {
  tabulate(SIZE_OF(c), POINTS_OF(c), (View){c->table, POINTS_OF(c), 1}, count, weighted, out);
}

/* Compute the weighted mass matrix m[X] = ∫ X_ij φ_a φ_b, and SET M to it or ADD it to M.
 *
 * X is (i, j, point) for so many `species`, and includes the weights. M has the rows (i, a) and the columns (j, b).
 * It uses the work space from `spare` on.
 */
SIZED void mass(const Cells* c, long species, const lanes* X, enum Mode mode, View M, lanes* spare) {
  const long size = SIZE_OF(c), axes = AXES_OF(c), pairs = AXIS_PAIRS_OF(c), points = AXIS_POINTS_OF(c);
  const long count = species * species;
  /* Each sum is over the last axis, whose pairs become the first. In the end X is (pair on all axes, i, j). */
  long length = count * POINTS_OF(c);
  UNROLLED(axis, axes) {
    const long rest = length / points;
    length = pairs * rest;
    lanes* summed = TAKE(length);
    strips(1, pairs, rest, points, (View){c->products, points, 1}, (View){X, 1, points}, SET, (View){summed, rest, 1});
    X = summed;
  }
  EACH(i, species) EACH(a, size) EACH(j, species) {
    lanes* row = (lanes*)M.data + (i * size + a) * M.row + j * size * M.column;
    const lanes* values = X + i * species + j;
    const int* pair = c->pairs + a * size;
    if (mode == SET) EACH(b, size) row[b * M.column] = values[pair[b] * count];
    else EACH(b, size) row[b * M.column] += values[pair[b] * count];
  }
}

/* A dense product is faster for a block of G with fewer rows than the first, or with more than one entry in so many. */
enum { FEWEST_SPARSE_ROWS = 9, SPARSE_ONE_IN = 3 };

/* List the entries of a block of G (a, b) that any lane has, each as a · size + b, and return their number. Return −1
 * if a dense product is faster.
 *
 * On boxes such a block is a product of one-dimensional factors, and has few entries. mesh/spaces/patches.py has put
 * zeros in place of round-off.
 */
static long entries_of(long size, const lanes* G, int* listed) {
  long count = 0;
  if (size < FEWEST_SPARSE_ROWS) return -1;
  EACH(e, size * size) {
    if (any_of(1, G + e)) listed[count++] = e;
    if (SPARSE_ONE_IN * count > size * size) return -1;
  }
  return count;
}

/* Put X times a block of G (a, b) into Y. X and Y are (m, basis function), each within a matrix of m columns. */
static void times_gradient(const Cells* c, long m, const lanes* X, const lanes* G, lanes* restrict Y) {
  const long size = SIZE_OF(c);
  int listed[size * size], from[size * size], to[size * size];
  const long count = entries_of(size, G, listed);
  if (count < 0) {
    product(m, size, size, (View){X, m, 1}, (View){G, size, 1}, SET, (View){Y, m, 1});
    return;
  }
  EACH(e, count) {
    from[e] = listed[e] / (int)size;
    to[e] = listed[e] % (int)size;
  }
  EACH(row, m) {
    memset(Y + row * m, 0, sizeof(lanes) * size);
    EACH(e, count) Y[row * m + to[e]] += X[row * m + from[e]] * G[listed[e]];
  }
}

/* Put Σ_k (G_k + traces_k)ᵀ dQ_k into `out` (a, m), for one species.
 *
 * G and `traces` are (k, a, b), and the latter may be null. Each dQ_k is (a, m), and they lie m² apart.
 */
static void divergence(const Cells* c, long m, const lanes* G, const lanes* traces, const lanes* dQ,
                       lanes* restrict out) {
  const long size = SIZE_OF(c);
  int listed[size * size];
  memset(out, 0, sizeof(lanes) * size * m);
  EACH(k, DIMENSION_OF(c)) EACH(part, traces ? 2 : 1) {
    const lanes* block = (part ? traces : G) + k * size * size;
    const lanes* in = dQ + k * m * m;
    const long count = entries_of(size, block, listed);
    if (count < 0) product(size, m, size, (View){block, 1, size}, (View){in, m, 1}, ADD, (View){out, m, 1});
    EACH(e, count) {
      const lanes factor = block[listed[e]];
      const lanes* source = in + listed[e] / (int)size * m;
      lanes* target = out + listed[e] % (int)size * m;
      EACH(j, m) target[j] += factor * source[j];
    }
  }
}

/* Run a kernel on so many `points` of a pack. `arguments` lists its `inputs` and then its `outputs`, as (…, point).
 * The kernel's own fields go between the two. */
INLINE void run(const Kernel* kernel, const double* settings, long pack, long points, long inputs, long outputs,
                const lanes** arguments) {
  const void* arrays[inputs + kernel->count + outputs];
  long next = 0;
  EACH(i, inputs) arrays[next++] = arguments[i];
  EACH(i, kernel->count) arrays[next++] = kernel->fields[i] + pack * kernel->sizes[i] * points;
  EACH(i, outputs) arrays[next++] = arguments[inputs + i];
  kernel->evaluate(1, points * LANES, kernel->given, settings, arrays);
}

/* Run a kernel at the quadrature's points of a pack. It gets their weights before the `inputs` in `arguments`. */
static void evaluate(const Cells* c, const Kernel* kernel, const double* settings, long pack, long inputs, long outputs,
                     lanes** arguments) {
  const lanes* with_weights[1 + inputs + outputs];
  with_weights[0] = c->weights + pack * c->points;
  EACH(i, inputs + outputs) with_weights[1 + i] = arguments[i];
  run(kernel, settings, pack, c->points, 1 + inputs, outputs, with_weights);
}

/* Return whether any cell of a pack has a Dirichlet facet, from the pack's `slots`. */
static int any_fixed(const int* slots) {
  EACH(lane, LANES) if (slots[lane] >= 0) return 1;
  return 0;
}

/* Return whether a pack has a Dirichlet facet. If so, gather its cells' entries of `lifting` (slot, k, n, n) into
 * `lifted`, and those of the traces into `traced`. */
static int gather_walls(const Cells* c, long pack, const double* lifting, lanes* lifted, lanes* traced) {
  const long n = c->species * c->size;
  const int* slots = c->slots + pack * LANES;
  if (!any_fixed(slots)) return 0;
  gather(c->dimension * n * n, lifting, slots, lifted);
  gather(c->dimension * n * c->size, c->traces, slots, traced);
  return 1;
}

/* Subtract ∫ q·n φ over the Dirichlet facets of a pack from `inflow` (cell, i, b). Q (i, k, a) has q's moments. */
static void subtract_wall_flux(const Cells* c, long pack, const lanes* Q, double* inflow) {
  const long species = c->species, size = c->size;
  const long height = c->dimension * size; /* the rows (k, a) of one species */
  EACH(lane, LANES) {
    const long slot = c->slots[pack * LANES + lane];
    const long cell = c->cells[pack * LANES + lane];
    if (slot >= 0) EACH(i, species) EACH(row, height) EACH(b, size)
      inflow[(cell * species + i) * size + b] -=
          Q[i * height + row][lane] * c->traces[((slot * species + i) * height + row) * size + b];
  }
}

/* Copy each lane of a `block` (n, n) into a matrix of doubles of its own, which has this `width`.
 * `out` points at the block's corner in the first lane's matrix, and the next lane's is `stride` further. */
static void unpack(long n, const lanes* block, long width, long stride, double* out) {
  EACH(row, n) EACH(column, n) {
    const lanes value = block[row * n + column];
    UNROLLED(lane, LANES) out[lane * stride + row * width + column] = value[lane];
  }
}
