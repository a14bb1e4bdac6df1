/* The LDG gradient and its transpose, without a matrix. gradient.py says how it is made.
 *
 * Arrays of doubles are (cell, species, …), with ghosts. The packs of the owned cells come first, then the ghosts'.
 */
#include "transforms.h"

enum { n = N * SIZE };

typedef struct {
  long owned_packs, packs;
  long sets;               /* of `shares`: 1 if all species have the same, else N */
  const Reference* reference;
  const double* constant;  /* the first basis function */
  const int* cells;        /* (pack, lane). Spare lanes repeat a cell. */
  const int* filled;       /* (pack): the lanes that are not spare */
  const int* neighbours;   /* (owned pack, facet, lane) */
  const int* across;       /* (pack, rim point, lane): where `traces` has the neighbour's value of the first species */
  const lanes* shares;     /* (owned pack, set, SHARES): how much of a jump is lifted into this cell, by facet or rim point */
  const lanes* frames;     /* (owned pack, k, l): from the reference direction l to the direction k */
  const int* slots;        /* (owned pack): its entry in `matrices`, or −1 if its cells are affine */
  const lanes* matrices;   /* (slot, direction and a, SIZE + RIM): from the coefficients and the jumps to the gradient */
  lanes* packed;           /* work space (pack, species, a) */
  lanes* traces;           /* work space (pack, species, rim point) */
} Gradient;

/* In each lane, the entry of `values` whose index is `stride` times that lane's. */
INLINE lanes picked(const double* values, const int* indices, long stride) {
  lanes found;
  UNROLLED(l, LANES) found[l] = values[indices[l] * stride];
  return found;
}

/* A loop of its own, since the call that a compiler would make of it costs more than these few vectors. */
INLINE void fill(long count, lanes value, lanes* out) {
#pragma GCC unroll 64
  EACH(e, count) out[e] = value;
}

/* Add a pack's `length` vectors to its cells' rows of `target`. */
INLINE void add_to_cells(const Gradient* g, long pack, long length, const lanes* in, double* restrict target) {
  EACH(l, g->filled[pack]) {
    double* row = target + g->cells[pack * LANES + l] * length;
    const double* column = (const double*)in + l;
#pragma GCC unroll 32
    EACH(e, length) row[e] += column[e * LANES];
  }
}

/* Fill `packed` with a pack's coefficients, and `traces` with their values on the rim.
 * Those leave out the constant, whose round-off would spoil long implicit steps. */
static void take_traces(const Gradient* g, long pack, const double* X) {
  int cells[LANES];
  memcpy(cells, g->cells + pack * LANES, sizeof cells);
  EACH(i, N) {
    lanes* own = g->packed + pack * n + i * SIZE;
    UNROLLED(a, SIZE) own[a] = picked(X + i * SIZE + a, cells, n);
    const lanes level = own[0];
    own[0] = ALL(0);
    to_rim(g->reference, own, g->traces + (pack * N + i) * RIM);
    own[0] = level;
  }
}

/* Put a pack's own value less the neighbour's into `jumps` (species, rim point). */
static void take_jumps(const Gradient* g, long pack, const double* X, lanes* restrict jumps) {
  EACH(i, N) EACH(facet, FACETS) {
    const lanes beyond = picked(X + i * SIZE, g->neighbours + (pack * FACETS + facet) * LANES, n);
    const lanes step = (g->packed[pack * n + i * SIZE] - beyond) * *g->constant;
    for (long p = facet * FACET_POINTS; p < (facet + 1) * FACET_POINTS; ++p) {
      const lanes other = picked((const double*)(g->traces + i * RIM), g->across + (pack * RIM + p) * LANES, 1);
      jumps[i * RIM + p] = g->traces[(pack * N + i) * RIM + p] - other + step;
    }
  }
}

#define SHARE(i, k) g->shares[(pack * g->sets + (g->sets > 1) * (i)) * SHARES + (k)]
#define EACH_SHARING(p, k) for (long p = (k) * (RIM / SHARES); p < ((k) + 1) * (RIM / SHARES); ++p)
#define MATRIX (g->matrices + (long)g->slots[pack] * D * SIZE * (SIZE + RIM))

/* Put the coefficients of σ = −∇P of species i into `sigma` (direction, a). */
static void descend(const Gradient* g, long pack, long i, const lanes* jumps, lanes* restrict sigma) {
  const lanes *P = g->packed + pack * n + i * SIZE, *frame = g->frames + pack * D * D;
  lanes given[SIZE + RIM], *lifted = given + SIZE, reference[D * SIZE];
  EACH(k, SHARES) EACH_SHARING(p, k) lifted[p] = SHARE(i, k) * jumps[p];
  if (g->slots[pack] >= 0) {
    EACH(a, SIZE) given[a] = P[a];
    product(D * SIZE, 1, SIZE + RIM, (View){MATRIX, SIZE + RIM, 1}, (View){given, 1, 0}, SET, (View){sigma, 1, 0});
    return;
  }
  reference_gradient(g->reference, P, lifted, reference);
  EACH(a, SIZE) UNROLLED(k, D) {
    lanes sum = frame[k * D] * reference[a];
    UNROLLED(l, D - 1) sum += frame[k * D + l + 1] * reference[(l + 1) * SIZE + a];
    sigma[k * SIZE + a] = sum;
  }
}

/* The transpose, for the moments Q (direction, a) of a flux: −∫ q·∇φ, and this cell's share of q̂·n on the rim. */
static void diverge(const Gradient* g, long pack, long i, const lanes* Q, lanes* restrict within, lanes* restrict outflow) {
  const lanes* frame = g->frames + pack * D * D;
  lanes reference[D * SIZE];
  if (g->slots[pack] >= 0) {
    product(SIZE, 1, D * SIZE, (View){MATRIX, 1, SIZE + RIM}, (View){Q, 1, 0}, SET, (View){within, 1, 0});
    product(RIM, 1, D * SIZE, (View){MATRIX + SIZE, 1, SIZE + RIM}, (View){Q, 1, 0}, SET, (View){outflow, 1, 0});
  } else {
    EACH(a, SIZE) UNROLLED(l, D) {
      lanes sum = frame[l] * Q[a];
      UNROLLED(k, D - 1) sum += frame[(k + 1) * D + l] * Q[(k + 1) * SIZE + a];
      reference[l * SIZE + a] = sum;
    }
    reference_divergence(g->reference, reference, within, outflow);
  }
  EACH(k, SHARES) EACH_SHARING(p, k) outflow[p] *= SHARE(i, k);
}
