/* The relaxation R(w), which lets the higher moments of u(w) differ from those of P. moments.py has its formula.
 *
 * It is a sum over pairs of parts. The logarithm of a pair's ratio is a polynomial, the "log-ratio": the difference of
 * the two parts' w − V in the scale of w, in which a complement counts as 0. Two forces act on that polynomial. One
 * resists its steepness, and the other, the confinement, resists values beyond its allowance.
 *
 * All cells of a pack are treated at once, one in each lane, as packs.h describes. A cell's vectors are
 * (species, basis function). The first of the SIZE basis functions is the constant, on which R does not act.
 */
#include <math.h>
#include "../../physics/assembly/packs.h"
#include "parts.h"

/* The length of a cell's vectors. */
enum { CELL_LENGTH = N * SIZE };

/* The vector whose entry in each lane `l` is this scalar expression. */
#define LANEWISE(expression)               \
  ({                                       \
    lanes all;                             \
    EACH(l, LANES) all[l] = (expression);  \
    all;                                   \
  })

/* Loop over the basis functions other than the constant. */
#define EACH_HIGHER(a) for (long a = 1; a < SIZE; ++a)

/* Loop over those of a pair's two sides that are species, and neither a complement nor missing. */
#define EACH_SPECIES_OF(pair, side) EACH(side, 2) if ((pair)[side] >= 0 && (pair)[side] < N)

/* Below a doubt of 1, a cell's allowance widens by this factor times (1/doubt − 1)². */
#define WIDENING 0.1

typedef struct {
  double constant;        /* the value of the first basis function */
  double steep;           /* STEEP of base/thresholds.py */
  double largest_change;  /* LARGEST_CHANGE */
  double margin;          /* MARGIN */
} Numbers;

/* What the equations for w need to know of the mesh, the medium and the entropy. */
typedef struct {
  long pair_count;
  const Numbers* numbers;
  const double* degree_weights;  /* (basis function): its weight in the steepness of w */
  const lanes* mass_factors;     /* (pack): without a slot, its mass matrices are these multiples of the identity */
  const int* mass_slots;         /* (pack): its entry in `mass_matrices`, or −1 */
  const lanes* mass_matrices;    /* (slot, a, b), with the medium's weight */
  const lanes* potential;        /* (pack, species, basis function): the coefficients of V */
  const double* settings;        /* those of the instant, which are all that the kernel of u(w) reads */
  const Parts* parts;
  const int* pairs;              /* (pair, 2): two parts. The second is −1 for a species that shares no complement. */
  const double* inverse_rooms;   /* (pair): one over the room of the complement that it shares, or 1 */
  const double* samples;         /* (basis function, SAMPLES): the basis at the points where the confinement acts */
} Space;

/* The equations of one pack of cells: all that is known of it before w is. */
typedef struct {
  const Cells* quadrature;
  const Kernel* kernel;          /* It gives u and u' at the points, times the weights. */
  const Space* space;
  const double* inverse_scales;  /* (species): one over the scale of w, or 0 for a field */
  const double* all_allowances;  /* (cell, part, ALLOWANCE_ENTRIES), or null if w is not to be confined */
  long index;                    /* the pack's number */
  double margin;                 /* Passing the allowance by this much takes a force of κ. */
  const int* cells;              /* (lane) */
  const lanes* V;                /* (species, basis function) */
  lanes volume;                  /* ∫ω */
  lanes means[PARTS];            /* the admissible means */
  lanes kappa[PARTS];            /* κ, the root mean square */
  lanes is_present[PARTS];       /* 1, or 0 if the part is too nearly empty to be confined */
  lanes target[CELL_LENGTH];     /* the moments that those of u(w) and R must add up to */
  lanes allowances[PARTS][ALLOWANCE_ENTRIES];
} Pack;

/* Return the sign with which this side of a pair enters its log-ratio. */
INLINE double sign_of_side(long side) {
  return 1 - 2 * side;
}

/* Find the force that resists the steepness of a `log_ratio` (basis function), and return whether any lane is steep.
 *
 * The force goes to `force` (a), and its derivative to `slopes` (a, b) unless that is null. Both must hold zeros.
 */
static int resist_steepness(const Space* space, const lanes* log_ratio, lanes* force, lanes (*slopes)[SIZE]) {
  const double steep = space->numbers->steep;
  const double* weights = space->degree_weights;
  lanes direction[SIZE];
  lanes square = {0};
  EACH_HIGHER(a) {
    direction[a] = weights[a] * log_ratio[a];
    square += direction[a] * direction[a];
  }
  const lanes square_if_steep = WHERE(square > steep * steep, square, ALL(0));
  if (!any_of(1, &square_if_steep)) return 0;

  const lanes length = LANEWISE(sqrt(square[l] > steep * steep ? square[l] : steep * steep));
  const lanes excess = length - steep;
  /* The force excess² grows at the rate 2 · excess along its direction, and turns at this rate across it. */
  const lanes across = excess * excess / length;
  EACH_HIGHER(a) {
    direction[a] /= length;
    force[a] = weights[a] * excess * excess * direction[a];
  }
  if (slopes) {
    EACH_HIGHER(a) EACH_HIGHER(b) {
      const lanes slope = (2 * excess - across) * direction[a] * direction[b] + (double)(a == b) * across;
      slopes[a][b] = weights[a] * weights[b] * slope;
    }
  }
  return 1;
}

/* Add the force that keeps the `log_ratio` of a `pair` within its allowance, and return whether it acts in any lane.
 *
 * The arrays are those of `resist_steepness`.
 */
static int add_confinement(const Pack* pack, const int* pair, const lanes* log_ratio, lanes* force,
                           lanes (*slopes)[SIZE]) {
  const lanes no_allowance[ALLOWANCE_ENTRIES] = {0};
  const lanes* first = pack->allowances[pair[0]];
  const lanes* second = pair[1] < 0 ? no_allowance : pack->allowances[pair[1]];
  const long last_part = pair[1] < 0 ? pair[0] : pair[1];
  const lanes larger_doubt = LANEWISE(fmax(first[DOUBT][l], second[DOUBT][l]));
  const lanes doubt = larger_doubt * pack->is_present[pair[0]] * pack->is_present[last_part];
  int is_in_doubt = 0;
  EACH(l, LANES) is_in_doubt |= doubt[l] > NEARLY_UNRESOLVED;
  if (!is_in_doubt) return 0;

  /* As a cell becomes resolved its allowance widens. It does so gradually, or a fast reaction would chatter. */
  const lanes widening = LANEWISE(doubt[l] < 1 ? WIDENING * (1 / doubt[l] - 1) * (1 / doubt[l] - 1) : 0);
  const lanes fall = first[MAX_FALL] + second[MAX_RISE] + widening;
  const lanes rise = first[MAX_RISE] + second[MAX_FALL] + widening;
  int acts = 0;
  EACH(q, SAMPLES) {
    lanes value = {0};
    double basis[SIZE];
    EACH_HIGHER(a) {
      basis[a] = pack->space->samples[a * SAMPLES + q];
      value += log_ratio[a] * basis[a];
    }
    const lanes excess = LANEWISE(value[l] > rise[l]    ? value[l] - rise[l]
                                  : value[l] < -fall[l] ? value[l] + fall[l]
                                                        : 0);
    int is_exceeded = 0;
    EACH(l, LANES) is_exceeded |= excess[l] != 0;
    if (!is_exceeded) continue;

    const lanes stiffness = LANEWISE(fabs(excess[l])) / (pack->margin * pack->margin);
    EACH_HIGHER(a) force[a] += stiffness * excess * basis[a];
    if (slopes) {
      EACH_HIGHER(a) EACH_HIGHER(b) slopes[a][b] += 2 * stiffness * (basis[a] * basis[b]);
    }
    acts = 1;
  }
  return acts;
}

/* Put the relaxation at the coefficients W into R, and return whether any lane has one.
 *
 * Unless `jacobian` is null, the derivative in W is added to it. Its rows are (species, a) and lie `width` apart. Its
 * columns are (species within the row's group, b), since the entropy ties only GROUP species to each other.
 */
static int find_relaxation(const Pack* pack, const lanes* W, lanes* R, lanes* jacobian, long width) {
  const Space* space = pack->space;
  int acts = 0;
  memset(R, 0, sizeof(lanes) * CELL_LENGTH);
  EACH(k, space->pair_count) {
    const int* pair = space->pairs + 2 * k;
    lanes log_ratio[SIZE] = {0};
    EACH_SPECIES_OF(pair, side) EACH_HIGHER(a) {
      const long entry = pair[side] * SIZE + a;
      log_ratio[a] += sign_of_side(side) * pack->inverse_scales[pair[side]] * (W[entry] - pack->V[entry]);
    }

    lanes force[SIZE] = {0};
    lanes slopes[SIZE][SIZE];
    if (jacobian) memset(slopes, 0, sizeof slopes);
    lanes (*wanted_slopes)[SIZE] = jacobian ? slopes : NULL;
    const int is_steep = space->parts->bounded[pair[0]] && resist_steepness(space, log_ratio, force, wanted_slopes);
    const int is_confined = pack->all_allowances && add_confinement(pack, pair, log_ratio, force, wanted_slopes);
    if (!is_steep && !is_confined) continue;

    acts = 1;
    lanes weight = space->inverse_rooms[k] * pack->volume * pack->kappa[pair[0]];
    if (pair[1] >= 0) weight *= pack->kappa[pair[1]];
    EACH_SPECIES_OF(pair, side) EACH_HIGHER(a) {
      const long row = pair[side] * SIZE + a;
      const lanes factor = sign_of_side(side) * weight;
      R[row] += factor * force[a];
      if (!jacobian) continue;
      EACH_SPECIES_OF(pair, other) EACH_HIGHER(b) {
        const long column = pair[other] % GROUP * SIZE + b;
        const double log_ratio_by_W = sign_of_side(other) * pack->inverse_scales[pair[other]];
        jacobian[row * width + column] += log_ratio_by_W * factor * slopes[a][b];
      }
    }
  }
  return acts;
}
