/* The trusted range of each part in each cell, and from it the allowance of w. ranges.py says what they mean.
 *
 * ranges.py calls the three exported routines in turn, and exchanges the ghosts' values between them. Polynomials are
 * (cell, species, basis function), and all other arrays by cell are (cell, part). All but the allowances have ghosts.
 */
#include <math.h>
#include "../../physics/assembly/faces.h"
#include "../../physics/assembly/lanes.h"
#include "parts.h"

/* The number of a cell's coefficients. */
enum { CELL_LENGTH = N * SIZE };

/* A jump of so many times what the two cells' polynomials vary by is no error, but a true one that the mesh follows. */
#define TRUE_JUMP 2.0

/* A signed part has outgrown its size if its unit, which `find_allowances` defines, is less than this share of what it
 * varies by in one cell. */
#define OUTGROWN 0.01

typedef struct {
  double margin;          /* MARGIN of base/thresholds.py */
  double error_per_jump;  /* the error of P in a cell, divided by the root of its `squared_jumps` */
  double tolerance;       /* the error, as a share of the size, from which on a cell is unresolved */
} Numbers;

typedef struct {
  long owned_cells;
  long local_cells;  /* with the ghosts */
  long pair_count;
  const Parts* parts;
  const Numbers* numbers;
  const double* samples;   /* (basis function, SAMPLES): the basis at the points where extremes are sought */
  const double* averages;  /* (cell, basis function): the weights of the coefficients in a cell's mean */
  const int* pairs;        /* (pair, 2): all neighbouring cells, ghosts included */
  const int* open;         /* (face, part): 0 where a jump is no error */
} Mesh;

typedef struct {
  double lowest, highest;
} Range;

/* What the polynomial of a part does in one cell. */
typedef struct {
  double mean, lowest, highest;
  double potential_span;  /* the most that the potential of any of its species varies there, in the scale of w */
} Summary;

/* The largest −value and the largest value of a part on a cell's walls. They are hugely negative if there is none. */
typedef struct {
  double negated_lowest, highest;
} WallExtremes;

/* The largest −value and value of each part in all owned cells: of the trusted ranges, and of P itself. */
typedef struct {
  double trusted_negated_lowest[PARTS], trusted_highest[PARTS];
  double stored_negated_lowest[PARTS], stored_highest[PARTS];
} OverallExtremes;

/* These two stand in for fmin and fmax, which compile to calls. A NaN loses to a number. */
static inline double minimum(double x, double y) {
  if (y != y) return x;
  return x < y ? x : y;
}

static inline double maximum(double x, double y) {
  if (y != y) return x;
  return x > y ? x : y;
}

/* Put the coefficients of part j, less its offset, into `out`. P is one cell's (species, basis function). */
static void coefficients_of_part(const Parts* parts, long j, const double* P, double* out) {
  EACH(a, SIZE) out[a] = 0;
  EACH(i, N) {
    if (!parts->slopes[j * N + i]) continue;
    EACH(a, SIZE) out[a] += parts->slopes[j * N + i] * P[i * SIZE + a];
  }
}

/* Return the range of a polynomial at the `samples`. Their number is a multiple of LANES. */
static Range range_at_samples(const double* samples, const double* coefficients) {
  lanes lowest = ALL(INFINITY);
  lanes highest = ALL(-INFINITY);
  for (long q = 0; q < SAMPLES; q += LANES) {
    lanes value = {0};
    UNROLLED(a, SIZE) value += coefficients[a] * *(const lanes*)(samples + a * SAMPLES + q);
    lowest = WHERE(value > lowest, lowest, value);
    highest = WHERE(value < highest, highest, value);
  }
  Range range = {lowest[0], highest[0]};
  EACH(l, LANES) {
    range.lowest = minimum(range.lowest, lowest[l]);
    range.highest = maximum(range.highest, highest[l]);
  }
  return range;
}

/* Return the summary of part j in a cell. The arrays are those of `summarise`. */
INLINE Summary summary_of(const Mesh* mesh, long cell, long j, const double* P, const double* potentials) {
  double coefficients[SIZE];
  coefficients_of_part(mesh->parts, j, P + cell * CELL_LENGTH, coefficients);
  const Range range = range_at_samples(mesh->samples, coefficients);
  double mean = 0;
  EACH(a, SIZE) mean += coefficients[a] * mesh->averages[cell * SIZE + a];

  double potential_span = 0;
  if (potentials) {
    EACH(i, N) {
      if (!mesh->parts->slopes[j * N + i]) continue;
      const Range potential = range_at_samples(mesh->samples, potentials + cell * CELL_LENGTH + i * SIZE);
      potential_span = maximum(potential_span, potential.highest - potential.lowest);
    }
  }
  const double offset = mesh->parts->offset[j];
  return (Summary){mean + offset, range.lowest + offset, range.highest + offset, potential_span};
}

/* Return the square of the largest jump of part j at the points of a face. CELL and TABLE read `f` and `face`. */
INLINE double largest_squared_jump(const Parts* parts, const Faces* f, long face, long j, const double* P) {
  double first[SIZE], second[SIZE];
  coefficients_of_part(parts, j, P + CELL(0) * CELL_LENGTH, first);
  coefficients_of_part(parts, j, P + CELL(1) * CELL_LENGTH, second);
  const double* first_basis = TABLE(0);
  const double* second_basis = TABLE(1);
  double jumps[POINTS] = {0};
  UNROLLED(a, SIZE) EACH(p, POINTS) {
    jumps[p] += first[a] * first_basis[a * POINTS + p] - second[a] * second_basis[a * POINTS + p];
  }
  double largest = 0;
  EACH(p, POINTS) {
    const double square = jumps[p] * jumps[p];
    largest = square > largest ? square : largest;
  }
  return largest;
}

/* Fill the `summaries`, and add the largest squared jump on each of this rank's faces to its cells' `squared_jumps`.
 *
 * `potentials` has the shape of P and is in the scale of w. It is null if there are none.
 */
void summarise(const Mesh* mesh, const Faces* f, const double* P, const double* potentials, Summary* summaries,
               double* squared_jumps) {
  EACH(cell, mesh->local_cells) EACH(j, PARTS) {
    summaries[cell * PARTS + j] = summary_of(mesh, cell, j, P, potentials);
  }
  EACH(face, f->count) EACH(j, PARTS) {
    if (!mesh->open[face * PARTS + j]) continue;
    const double square = largest_squared_jump(mesh->parts, f, face, j, P);
    double variation = 0;
    EACH(side, 2) {
      const Summary* summary = summaries + CELL(side) * PARTS + j;
      variation += summary->highest - summary->lowest;
    }
    if (square < TRUE_JUMP * TRUE_JUMP * variation * variation) {
      EACH(side, 2) squared_jumps[CELL(side) * PARTS + j] += square;
    }
  }
}

/* Return how far the extremes of a part in a cell may be off.
 *
 * An error that is a small share of what P varies by makes no peak of its own, and counts only by that share.
 */
static double error_of_extremes(const Mesh* mesh, const Summary* summary, double squared_jumps) {
  const double error = mesh->numbers->error_per_jump * sqrt(squared_jumps);
  const double variation = summary->highest - summary->lowest;
  return error < variation ? error * error / variation : error;
}

/* Return the range that one cell vouches for: its mean, its walls' values, and its extremes less their error.
 *
 * `entry` is the place of the cell and the part in the three arrays.
 */
static Range own_trusted_range(const Mesh* mesh, long entry, const Summary* summaries, const double* squared_jumps,
                               const WallExtremes* walls) {
  const Summary* summary = summaries + entry;
  const double error = error_of_extremes(mesh, summary, squared_jumps[entry]);
  const double lowest = minimum(summary->mean, summary->lowest + error);
  const double highest = maximum(summary->mean, summary->highest - error);
  return (Range){minimum(lowest, -walls[entry].negated_lowest), maximum(highest, walls[entry].highest)};
}

/* Fill `overall` from the `summaries` and the trusted `ranges` of the owned cells. */
INLINE void find_overall_extremes(const Mesh* mesh, const Summary* summaries, const Range* ranges,
                                  OverallExtremes* overall) {
  EACH(j, PARTS) {
    overall->trusted_negated_lowest[j] = overall->trusted_highest[j] = -INFINITY;
    overall->stored_negated_lowest[j] = overall->stored_highest[j] = -INFINITY;
  }
  EACH(cell, mesh->owned_cells) EACH(j, PARTS) {
    const Summary summary = summaries[cell * PARTS + j];
    const Range range = ranges[cell * PARTS + j];
    /* A potential makes layers that u(w) follows better than P does. So it widens the trusted range, and P's own
     * extremes count only where it is nearly constant. */
    const double widening = summary.potential_span ? exp(summary.potential_span) : 1;
    overall->trusted_negated_lowest[j] = maximum(overall->trusted_negated_lowest[j], -range.lowest / widening);
    overall->trusted_highest[j] = maximum(overall->trusted_highest[j], range.highest * widening);
    if (summary.potential_span < mesh->numbers->margin) {
      overall->stored_negated_lowest[j] = maximum(overall->stored_negated_lowest[j], -summary.lowest);
      overall->stored_highest[j] = maximum(overall->stored_highest[j], summary.highest);
    }
  }
}

/* Fill `ranges` with the values that a cell or any of its neighbours vouches for, and `overall` with this rank's
 * extremes. The `squared_jumps` must have been summed over the ranks. */
void find_trusted_ranges(const Mesh* mesh, const Summary* summaries, const double* squared_jumps,
                         const WallExtremes* walls, Range* ranges, OverallExtremes* overall) {
  EACH(cell, mesh->local_cells) EACH(j, PARTS) {
    ranges[cell * PARTS + j] = own_trusted_range(mesh, cell * PARTS + j, summaries, squared_jumps, walls);
  }
  EACH(k, mesh->pair_count) EACH(j, PARTS) EACH(side, 2) {
    const long cell = mesh->pairs[2 * k + side];
    const long neighbour = mesh->pairs[2 * k + 1 - side];
    const Range of_neighbour = own_trusted_range(mesh, neighbour * PARTS + j, summaries, squared_jumps, walls);
    Range* range = ranges + cell * PARTS + j;
    range->lowest = minimum(range->lowest, of_neighbour.lowest);
    range->highest = maximum(range->highest, of_neighbour.highest);
  }
  find_overall_extremes(mesh, summaries, ranges, overall);
}

/* Fill the `allowances` (owned cell, part, ALLOWANCE_ENTRIES), and return whether any cell is nearly unresolved.
 *
 * `sizes` and `units` are (part). The unit of a signed part is the change of it that changes w by its scale.
 */
long find_allowances(const Mesh* mesh, const Summary* summaries, const double* squared_jumps, const Range* ranges,
                     const double* sizes, const double* units, double* allowances) {
  long is_any_in_doubt = 0;
  EACH(cell, mesh->owned_cells) EACH(j, PARTS) {
    const long entry = cell * PARTS + j;
    const Summary* summary = summaries + entry;
    const double mean = summary->mean;
    const double margin = mesh->numbers->margin * sizes[j];
    const double lowest = ranges[entry].lowest - margin;
    const double highest = ranges[entry].highest + margin;
    double error = error_of_extremes(mesh, summary, squared_jumps[entry]);
    double fall, rise;
    if (mesh->parts->bounded[j]) {
      error = maximum(error, -summary->lowest);  /* An undershoot is an error too. */
      fall = lowest > 0 ? log(mean / lowest) : INFINITY;
      rise = mean > 0 ? log(highest / mean) : INFINITY;
      /* The mean of w lies below the logarithm of the mean by half its variance, which is at most rise times fall. */
      if (isfinite(rise)) fall /= 1 + rise / 2;
    } else {
      /* A signed part that has outgrown its size is solved again, and has no scale until then. */
      if (OUTGROWN * (summary->highest - summary->lowest) > units[j]) error = 0;
      fall = (mean - lowest) / units[j];
      rise = (highest - mean) / units[j];
    }
    double* allowance = allowances + entry * ALLOWANCE_ENTRIES;
    allowance[MAX_FALL] = fall + summary->potential_span;
    allowance[MAX_RISE] = rise + summary->potential_span;
    allowance[DOUBT] = error / (mesh->numbers->tolerance * sizes[j]);
    is_any_in_doubt |= allowance[DOUBT] > NEARLY_UNRESOLVED;
  }
  return is_any_in_doubt;
}
