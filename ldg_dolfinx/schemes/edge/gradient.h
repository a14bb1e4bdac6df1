/* The LDG gradient and its transpose on packs of cells, without a matrix. gradient.py builds its arrays.
 *
 * Arrays of doubles are (cell, species, …), with ghosts. Arrays of `lanes` are by pack, with one cell in each lane. The
 * packs of the owned cells come first, and then those of the ghosts. A cell's rim is the points on all of its facets.
 *
 * There are N species. Of the jump on a face, each of the two cells takes a share into its gradient. A cell has SHARES
 * of them: one for each facet, or else one for each rim point. Only the first COUPLED species have a gradient or a
 * flux. The others are convolutions that laws only read. In a gradient flow, all are coupled.
 */
#include "transforms.h"

/* The number of a cell's coefficients. */
enum { CELL_LENGTH = N * SIZE };

/* A curved cell has a matrix with the rows (direction, a). Its columns are the coefficients, then the rim points. */
enum { MATRIX_HEIGHT = D * SIZE, MATRIX_WIDTH = SIZE + RIM };

typedef struct {
  long owned_packs;
  long packs;              /* with those of the ghosts */
  long share_sets;         /* 1 if all species have the same `shares`, else N */
  const Reference* reference;
  const double* constant;  /* the value of the first basis function */
  const int* cells;        /* (pack, lane). Spare lanes repeat a cell. */
  const int* used_lanes;   /* (pack): the number of lanes that are not spare */
  const int* neighbours;   /* (owned pack, facet, lane): the cell across it, or on the boundary the cell itself */
  const int* across;       /* (pack, rim point, lane): where `traces` has the neighbour's value of the first species */
  const lanes* shares;     /* (owned pack, set, SHARES): by facet or by rim point, this cell's share of the jump */
  const lanes* frames;     /* (owned pack, k, l): from the reference direction l to the direction k */
  const int* slots;        /* (owned pack): its entry in `matrices`, or −1 if its cells are affine */
  const lanes* matrices;   /* (slot, MATRIX_HEIGHT, MATRIX_WIDTH) */
  lanes* packed;           /* work space (pack, species, a): the coefficients */
  lanes* traces;           /* work space (pack, species, rim point): their values, without the constant */
} Gradient;

/* Loop over the rim points of a facet. */
#define EACH_POINT_OF_FACET(p, facet) for (long p = (facet) * FACET_POINTS; p < ((facet) + 1) * FACET_POINTS; ++p)

/* Loop over the rim points that have share k: those of a facet, or a single one. */
#define EACH_POINT_OF_SHARE(p, k) for (long p = (k) * (RIM / SHARES); p < ((k) + 1) * (RIM / SHARES); ++p)

/* Return the vector that has values[indices[l] · stride] in each lane l. */
INLINE lanes pick_by_lane(const double* values, const int* indices, long stride) {
  lanes picked;
  UNROLLED(l, LANES) picked[l] = values[indices[l] * stride];
  return picked;
}

/* Set `count` vectors to a value. The pragma keeps a compiler from making a call of it, which would cost more. */
INLINE void fill_vectors(long count, lanes value, lanes* out) {
#pragma GCC unroll 64
  EACH(e, count) out[e] = value;
}

/* Add a pack's `length` vectors to its cells' rows of `target` (cell, length). */
INLINE void add_to_cells(const Gradient* gradient, long pack, long length, const lanes* in, double* restrict target) {
  EACH(l, gradient->used_lanes[pack]) {
    double* row = target + gradient->cells[pack * LANES + l] * length;
    const double* lane = (const double*)in + l;
#pragma GCC unroll 32
    EACH(e, length) row[e] += lane[e * LANES];
  }
}

/* Fill a pack's `packed` with its coefficients from X, and its `traces` with their values on the rim.
 *
 * The traces leave out the constant, whose round-off would spoil long implicit steps.
 */
static void find_traces(const Gradient* gradient, long pack, const double* X) {
  int cells[LANES];
  memcpy(cells, gradient->cells + pack * LANES, sizeof cells);
  EACH(i, N) {
    lanes* coefficients = gradient->packed + pack * CELL_LENGTH + i * SIZE;
    UNROLLED(a, SIZE) coefficients[a] = pick_by_lane(X + i * SIZE + a, cells, CELL_LENGTH);
    if (i >= COUPLED) continue;
    const lanes first_coefficient = coefficients[0];
    coefficients[0] = ALL(0);
    to_rim(gradient->reference, coefficients, gradient->traces + (pack * N + i) * RIM);
    coefficients[0] = first_coefficient;
  }
}

/* Put an owned pack's values less its neighbours' into `jumps` (species, rim point). All packs must have traces. */
static void find_jumps(const Gradient* gradient, long pack, const double* X, lanes* restrict jumps) {
  EACH(i, COUPLED) EACH(facet, FACETS) {
    const int* neighbours = gradient->neighbours + (pack * FACETS + facet) * LANES;
    const lanes neighbours_first = pick_by_lane(X + i * SIZE, neighbours, CELL_LENGTH);
    const lanes own_first = gradient->packed[pack * CELL_LENGTH + i * SIZE];
    const lanes jump_of_constant = (own_first - neighbours_first) * *gradient->constant;
    EACH_POINT_OF_FACET(p, facet) {
      const double* all_traces = (const double*)(gradient->traces + i * RIM);
      const lanes outside = pick_by_lane(all_traces, gradient->across + (pack * RIM + p) * LANES, 1);
      jumps[i * RIM + p] = gradient->traces[(pack * N + i) * RIM + p] - outside + jump_of_constant;
    }
  }
}

/* Return share k of species i in an owned pack. */
INLINE lanes share_of_jump(const Gradient* gradient, long pack, long i, long k) {
  const long set = gradient->share_sets > 1 ? i : 0;
  return gradient->shares[(pack * gradient->share_sets + set) * SHARES + k];
}

/* Return the matrix of a pack that has a slot. */
INLINE const lanes* curved_matrix(const Gradient* gradient, long pack) {
  return gradient->matrices + (long)gradient->slots[pack] * MATRIX_HEIGHT * MATRIX_WIDTH;
}

/* Put the coefficients of σ = −∇P for species i into `Sigma` (direction, a). Its `jumps` are (rim point). */
static void apply_gradient(const Gradient* gradient, long pack, long i, const lanes* jumps, lanes* restrict Sigma) {
  const lanes* P = gradient->packed + pack * CELL_LENGTH + i * SIZE;
  const lanes* frame = gradient->frames + pack * D * D;
  lanes operands[MATRIX_WIDTH];
  lanes* shared_jumps = operands + SIZE;
  EACH(k, SHARES) EACH_POINT_OF_SHARE(p, k) shared_jumps[p] = share_of_jump(gradient, pack, i, k) * jumps[p];

  if (gradient->slots[pack] >= 0) {
    EACH(a, SIZE) operands[a] = P[a];
    const View matrix = {curved_matrix(gradient, pack), MATRIX_WIDTH, 1};
    product(MATRIX_HEIGHT, 1, MATRIX_WIDTH, matrix, (View){operands, 1, 0}, SET, (View){Sigma, 1, 0});
    return;
  }
  lanes in_reference[D * SIZE];
  reference_gradient(gradient->reference, P, shared_jumps, in_reference);
  EACH(a, SIZE) UNROLLED(k, D) {
    lanes sum = frame[k * D] * in_reference[a];
    UNROLLED(l, D - 1) sum += frame[k * D + l + 1] * in_reference[(l + 1) * SIZE + a];
    Sigma[k * SIZE + a] = sum;
  }
}

/* Apply the transpose of `apply_gradient` to the moments Q (direction, a) of the flux of species i.
 *
 * `within` (a) gets −∫ q·∇φ, and `outflow` (rim point) this cell's share of q̂·n times the weights.
 */
static void apply_divergence(const Gradient* gradient, long pack, long i, const lanes* Q, lanes* restrict within,
                             lanes* restrict outflow) {
  const lanes* frame = gradient->frames + pack * D * D;
  if (gradient->slots[pack] >= 0) {
    const View flux = {Q, 1, 0};
    const View to_coefficients = {curved_matrix(gradient, pack), 1, MATRIX_WIDTH};
    product(SIZE, 1, MATRIX_HEIGHT, to_coefficients, flux, SET, (View){within, 1, 0});
    const View to_rim_points = {curved_matrix(gradient, pack) + SIZE, 1, MATRIX_WIDTH};
    product(RIM, 1, MATRIX_HEIGHT, to_rim_points, flux, SET, (View){outflow, 1, 0});
  } else {
    lanes in_reference[D * SIZE];
    EACH(a, SIZE) UNROLLED(l, D) {
      lanes sum = frame[l] * Q[a];
      UNROLLED(k, D - 1) sum += frame[(k + 1) * D + l] * Q[(k + 1) * SIZE + a];
      in_reference[l * SIZE + a] = sum;
    }
    reference_divergence(gradient->reference, in_reference, within, outflow);
  }
  EACH(k, SHARES) EACH_POINT_OF_SHARE(p, k) outflow[p] *= share_of_jump(gradient, pack, i, k);
}
