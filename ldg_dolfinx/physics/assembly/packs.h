/* Packs of cells with their patches, and what the cell work of both schemes shares. */
#include "lanes.h"

typedef struct {
  long packs, species, dimension, size, points, most_members;
  long gradients;          /* 1 if all species share G, else one for each */
  long axes, axis_pairs, axis_points; /* The basis and the points are a product of so many axes. A simplex is one axis. */
  const double* table;     /* (basis function, point) */
  const double* products;  /* (pair, point) on one axis: the products of two basis functions */
  const int* pairs;        /* (a, b): their pairs on all axes, as one index */
  const int* cells;        /* (pack, lane) */
  const int* patch;        /* (pack, member, lane): the cell, then its neighbours, then −1 */
  const int* members;      /* (pack): the size of its largest patch */
  const int* slots;        /* (pack, lane): a cell's entry in the Dirichlet arrays, or −1 */
  const double* traces;    /* (slot, i, k, a, b): what Dirichlet facets add to G as it acts on test functions */
  const long* starts;      /* (pack): its first member in G */
  const lanes* G;          /* (member, gradient, direction, a, b) */
  const lanes* weights;    /* (pack, point) */
  lanes* work;
} Cells;

/* A UFL expression's loop as in jit/loops.h, and its inputs that vary in space. */
typedef struct {
  void (*evaluate)(long cells, long points, const void* given, const double* settings, const void** arrays);
  const void* given;
  long count;
  const lanes** fields;
  const long* sizes;
} Kernel;

/* One library serves all small problems. A large one is worth code for its own sizes. */
#ifdef FIXED
#define SPECIES_OF(c) FIXED_SPECIES
#define DIMENSION_OF(c) FIXED_DIMENSION
#define SIZE_OF(c) FIXED_SIZE
#define POINTS_OF(c) FIXED_POINTS
#define GRADIENTS_OF(c) FIXED_GRADIENTS
#define AXES_OF(c) axes = FIXED_AXES, pairs = FIXED_AXIS_PAIRS, points = FIXED_AXIS_POINTS
#else
#define SPECIES_OF(c) c->species
#define DIMENSION_OF(c) c->dimension
#define SIZE_OF(c) c->size
#define POINTS_OF(c) c->points
#define GRADIENTS_OF(c) c->gradients
#define AXES_OF(c) axes = c->axes, pairs = c->axis_pairs, points = c->axis_points
#define FIXED_GROUP g
#endif
#define DIMENSIONS \
  const long N = SPECIES_OF(c), d = DIMENSION_OF(c), size = SIZE_OF(c), P = POINTS_OF(c), n = N * size

/* The first accounts of a `ledger` for so many `cells`, as term.py numbers them. */
#define ACCOUNTS double *U = ledger, *F = U + cells * n, *inflow = F + cells * n, *GtQ = inflow + cells * n

/* A pack's G, and of that the blocks that species i has for a member of the patch, as (direction, a, b). */
#define GRADIENTS(pack) (c->G + c->starts[pack] * GRADIENTS_OF(c) * d * size * size)
#define G_OF(member, i) (G + ((member) * GRADIENTS_OF(c) + (i) % GRADIENTS_OF(c)) * d * size * size)

/* Take the next `count` vectors of the work space, by moving the local pointer `spare` past them. */
#define TAKE(count) (spare += (count), spare - (count))

/* `count` polynomials (basis function) to their values (point), and weighted values to moments. */
SIZED void at_points(const Cells* c, long count, const lanes* coefficients, lanes* values) {
  tabulate(POINTS_OF(c), SIZE_OF(c), (View){c->table, 1, POINTS_OF(c)}, count, coefficients, values);
}

/* From `count` weighted functions at the points to their integrals against each basis function. */
SIZED void moments(const Cells* c, long count, const lanes* weighted, lanes* out) {
  tabulate(SIZE_OF(c), POINTS_OF(c), (View){c->table, POINTS_OF(c), 1}, count, weighted, out);
}

/* Put m[X] into M, where X is (i, j, point) for so many species. It uses the work space from `spare` on. */
SIZED void mass(const Cells* c, long species, const lanes* X, enum Mode mode, View M, lanes* spare) {
  const long size = SIZE_OF(c), AXES_OF(c), count = species * species;
  /* Each sum is over the last axis, whose pairs become the first. */
  long length = count * POINTS_OF(c);
  UNROLLED(axis, axes) {
    const long rest = length / points;
    lanes* summed = TAKE(length = pairs * rest);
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

/* On boxes a block of G is a product of one-dimensional factors, and has few entries. List those that any lane has as
 * a · size + b, and return their number, or −1 if a dense product is faster. Patches has put zeros for round-off. */
static long entries_of(long size, const lanes* G, int* listed) {
  long count = 0;
  if (size < 9) return -1;
  EACH(e, size * size) {
    if (any_of(1, G + e)) listed[count++] = e;
    if (3 * count > size * size) return -1;
  }
  return count;
}

/* Put X times a block of G into Y. Both have m rows that are m apart. */
static void times_gradient(const Cells* c, long m, const lanes* X, const lanes* G, lanes* restrict Y) {
  const long size = SIZE_OF(c);
  int listed[size * size], from[size * size], to[size * size];
  const long count = entries_of(size, G, listed);
  if (count < 0) return product(m, size, size, (View){X, m, 1}, (View){G, size, 1}, SET, (View){Y, m, 1});
  EACH(e, count) from[e] = listed[e] / (int)size, to[e] = listed[e] % (int)size;
  EACH(row, m) {
    memset(Y + row * m, 0, sizeof(lanes) * size);
    EACH(e, count) Y[row * m + to[e]] += X[row * m + from[e]] * G[listed[e]];
  }
}

/* Put Σ_k (G_k + traces_k)ᵀ dQ_k into `out` (a, m), for one species. The dQ_k are (a, m), and lie m² apart. */
static void divergence(const Cells* c, long m, const lanes* G, const lanes* traces, const lanes* dQ, lanes* restrict out) {
  const long size = SIZE_OF(c);
  int listed[size * size];
  memset(out, 0, sizeof(lanes) * size * m);
  EACH(k, DIMENSION_OF(c)) EACH(part, traces ? 2 : 1) {
    const lanes *block = (part ? traces : G) + k * size * size, *in = dQ + k * m * m;
    const long count = entries_of(size, block, listed);
    if (count < 0) product(size, m, size, (View){block, 1, size}, (View){in, m, 1}, ADD, (View){out, m, 1});
    EACH(e, count) {
      const lanes factor = block[listed[e]], *source = in + listed[e] / (int)size * m;
      lanes* target = out + listed[e] % (int)size * m;
      EACH(j, m) target[j] += factor * source[j];
    }
  }
}

/* Run the kernel on so many `points` of a pack. `own` lists its inputs, then its outputs, as (…, point). */
INLINE void run(const Kernel* kernel, const double* settings, long pack, long points, long inputs, long outputs,
                const lanes** own) {
  const void* arrays[inputs + kernel->count + outputs];
  long next = 0;
  EACH(i, inputs) arrays[next++] = own[i];
  EACH(i, kernel->count) arrays[next++] = kernel->fields[i] + pack * kernel->sizes[i] * points;
  EACH(i, outputs) arrays[next++] = own[inputs + i];
  kernel->evaluate(1, points * LANES, kernel->given, settings, arrays);
}

/* The same at the quadrature's points, for a kernel whose first input is their weights. */
static void evaluate(const Cells* c, const Kernel* kernel, const double* settings, long pack, long inputs, long outputs,
                     lanes** own) {
  const lanes* all[1 + inputs + outputs];
  all[0] = c->weights + pack * c->points;
  EACH(i, inputs + outputs) all[1 + i] = own[i];
  run(kernel, settings, pack, c->points, 1 + inputs, outputs, all);
}

/* Whether any cell of a pack has a Dirichlet facet. */
static int any_fixed(const int* slots) {
  EACH(lane, LANES) if (slots[lane] >= 0) return 1;
  return 0;
}

/* Return whether a pack has one. If so, fill in its cells' entries of `lifting` (slot, k, n, n) and of the traces. */
static int gather_walls(const Cells* c, long pack, const double* lifting, lanes* lifted, lanes* traced) {
  const long n = c->species * c->size;
  const int* slots = c->slots + pack * LANES;
  if (!any_fixed(slots)) return 0;
  gather(c->dimension * n * n, lifting, slots, lifted), gather(c->dimension * n * c->size, c->traces, slots, traced);
  return 1;
}

/* Take ∫ q·n φ over the Dirichlet facets of a pack from `inflow` (cell, i, b). Q is (i, k, a). */
static void subtract_wall_flux(const Cells* c, long pack, const lanes* Q, double* inflow) {
  const long species = c->species, size = c->size, height = c->dimension * size;
  EACH(l, LANES) {
    const long slot = c->slots[pack * LANES + l], cell = c->cells[pack * LANES + l];
    if (slot >= 0) EACH(i, species) EACH(m, height) EACH(b, size)
      inflow[(cell * species + i) * size + b] -= Q[i * height + m][l] * c->traces[((slot * species + i) * height + m) * size + b];
  }
}

/* Copy each lane's square block of n rows into a matrix of this `width`. `out` points at the block's corner in
 * the first lane's matrix, and the next lane's is `stride` further. */
static void unpack(long n, const lanes* block, long width, long stride, double* out) {
  EACH(row, n) EACH(column, n) {
    const lanes value = block[row * n + column];
    UNROLLED(lane, LANES) out[lane * stride + row * width + column] = value[lane];
  }
}
