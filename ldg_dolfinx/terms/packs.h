/* Packs of cells with their patches, and what the cell work of both schemes shares. */
#include "lanes.h"

typedef struct {
  long packs, species, dimension, size, points, most_members;
  long gradients;          /* 1 if all species share G, else one for each */
  const double* table;     /* (basis function, point) */
  const double* products;  /* (a ≥ b, point): the products of two basis functions */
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

#define DIMENSIONS \
  const long N = c->species, d = c->dimension, size = c->size, P = c->points, n = N * size

/* The first accounts of a `ledger` for so many `cells`, as term.py numbers them. */
#define ACCOUNTS double *U = ledger, *F = U + cells * n, *inflow = F + cells * n, *GtQ = inflow + cells * n

/* The blocks of G that species i has for a member of the patch, as (direction, a, b). */
#define G_OF(member, i) (G + ((member) * c->gradients + (i) % c->gradients) * d * size * size)

/* The next `count` vectors of the work space. */
#define TAKE(count) (unused += (count), unused - (count))

/* `count` polynomials (basis function) to their values (point), and weighted values to moments. */
static void at_points(const Cells* c, long count, const lanes* coefficients, lanes* values) {
  tabulate(c->points, c->size, (View){c->table, 1, c->points}, count, coefficients, values);
}

/* From `count` weighted functions at the points to their integrals against each basis function. */
static void moments(const Cells* c, long count, const lanes* weighted, lanes* out) {
  tabulate(c->size, c->points, (View){c->table, c->points, 1}, count, weighted, out);
}

/* Put m[X] into M, where X is (i, j, point) for so many species. It uses the work space from `unused` on. */
static void mass(const Cells* c, long species, const lanes* X, enum Mode mode, View M, lanes* unused) {
  const long size = c->size;
  tabulate(size * (size + 1) / 2, c->points, (View){c->products, c->points, 1}, species * species, X, unused);
  EACH(i, species) EACH(j, species) {
    lanes* block = (lanes*)M.data + size * (i * M.row + j * M.column);
    EACH(a, size) EACH(b, a + 1) {
      lanes *lower = block + a * M.row + b * M.column, *upper = block + b * M.row + a * M.column;
      const lanes value = *unused++;
      if (mode == SET) *lower = *upper = value;
      else *lower += value, *upper += a == b ? (lanes){0} : value;
    }
  }
}

/* Run the kernel on a pack. `own` lists its inputs after the weights, then its outputs, as (…, point). */
static void evaluate(const Cells* c, const Kernel* kernel, const double* settings, long pack, long inputs, long outputs,
                     lanes** own) {
  const void* arrays[1 + inputs + kernel->count + outputs];
  long next = 0;
  arrays[next++] = c->weights + pack * c->points;
  EACH(i, inputs) arrays[next++] = own[i];
  EACH(i, kernel->count) arrays[next++] = kernel->fields[i] + pack * kernel->sizes[i] * c->points;
  EACH(i, outputs) arrays[next++] = own[inputs + i];
  kernel->evaluate(1, c->points * LANES, kernel->given, settings, arrays);
}

/* Whether any cell of a pack has a Dirichlet facet. */
static int any_fixed(const int* slots) {
  EACH(lane, LANES) if (slots[lane] >= 0) return 1;
  return 0;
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
