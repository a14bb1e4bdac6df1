/* The range of values that each cell's surroundings vouch for. ranges.py says what that means.
 *
 * P is (cell, species, basis function), with ghosts. `ends` is (cell, part, 4): the mean, the lowest and the highest
 * value, and how far the potential varies in the scale of w. `squares` is (cell, part).
 */
#include <math.h>
#include "../../physics/assembly/faces.h"
#include "../../physics/assembly/lanes.h"
#include "parts.h"

enum { n = N * SIZE, MEAN = 0, LOWEST, HIGHEST, DRIFT };

typedef struct {
  long owned, cells, pair_count;
  const Parts* parts;
  const double* numbers;   /* MARGIN, DISTRUST, and the share of the size that is the unit of doubt */
  const double* table;     /* (basis function, SAMPLES): the basis where extremes are sought */
  const double* averages;  /* (cell, basis function): the weights of a cell's mean */
  const int* pairs;        /* (pair, 2): all neighbours, ghosts included */
  const int* open;         /* (face, part): 0 where a jump is no error */
} Cells;

/* As fmin and fmax, which compile to calls. A NaN loses to a number. */
static inline double least(double x, double y) { return y != y ? x : x < y ? x : y; }
static inline double most(double x, double y) { return y != y ? x : x > y ? x : y; }

/* The coefficients of part j, less its offset. */
static void of_part(const Parts* parts, long j, const double* P, double* out) {
  EACH(a, SIZE) out[a] = 0;
  EACH(i, N) if (parts->slopes[j * N + i]) EACH(a, SIZE) out[a] += parts->slopes[j * N + i] * P[i * SIZE + a];
}

/* Put a polynomial's least and largest value into `out`. SAMPLES is a multiple of LANES. */
static void extremes(const double* table, const double* coefficients, double* out) {
  lanes low = ALL(INFINITY), high = ALL(-INFINITY);
  for (long q = 0; q < SAMPLES; q += LANES) {
    lanes value = {0};
    UNROLLED(a, SIZE) value += coefficients[a] * *(const lanes*)(table + a * SAMPLES + q);
    low = WHERE(value > low, low, value), high = WHERE(value < high, high, value);
  }
  out[0] = low[0], out[1] = high[0];
  EACH(l, LANES) out[0] = least(out[0], low[l]), out[1] = most(out[1], high[l]);
}

/* Fill `ends`, and add this rank's share to each cell's sum of `squares` of the largest jumps on its faces.
 * `felt` is null, or the potentials in the scale of w, with the shape of P. */
void survey(const Cells* c, const Faces* f, const double* P, const double* felt, double* ends, double* squares) {
  double first[SIZE], second[SIZE], span[2];
  EACH(cell, c->cells) EACH(j, PARTS) {
    double* own = ends + (cell * PARTS + j) * 4;
    of_part(c->parts, j, P + cell * n, first);
    extremes(c->table, first, own + LOWEST);
    own[MEAN] = own[DRIFT] = 0;
    EACH(a, SIZE) own[MEAN] += first[a] * c->averages[cell * SIZE + a];
    EACH(k, DRIFT) own[k] += c->parts->offset[j];
    if (felt) EACH(i, N) if (c->parts->slopes[j * N + i])
      extremes(c->table, felt + cell * n + i * SIZE, span), own[DRIFT] = most(own[DRIFT], span[1] - span[0]);
  }
  EACH(face, f->count) EACH(j, PARTS) if (c->open[face * PARTS + j]) {
    double jumps[POINTS] = {0}, square = 0, variation = 0;
    of_part(c->parts, j, P + CELL(0) * n, first), of_part(c->parts, j, P + CELL(1) * n, second);
    const double *own = TABLE(0), *other = TABLE(1);
    UNROLLED(a, SIZE) EACH(p, POINTS) jumps[p] += first[a] * own[a * POINTS + p] - second[a] * other[a * POINTS + p];
    EACH(p, POINTS) square = jumps[p] * jumps[p] > square ? jumps[p] * jumps[p] : square;
    EACH(side, 2) variation += ends[(CELL(side) * PARTS + j) * 4 + HIGHEST] - ends[(CELL(side) * PARTS + j) * 4 + LOWEST];
    /* A jump far beyond what the polynomials vary by is a true one, which the mesh follows. */
    if (square < 4 * variation * variation) EACH(side, 2) squares[CELL(side) * PARTS + j] += square;
  }
}

/* How far the extremes of part j in a cell may be off. An error that is a small share of what P varies by makes no peak
 * of its own, and counts by that share. */
static double doubt_of(const Cells* c, long cell, long j, const double* ends, const double* squares) {
  const long e = cell * PARTS + j;
  const double error = c->numbers[1] * sqrt(squares[e]), variation = ends[4 * e + HIGHEST] - ends[4 * e + LOWEST];
  return error < variation ? error * error / variation : error;
}

/* The lowest and the highest value of part j that a cell vouches for. `held` is (cell, part, 2), the largest −value and value on its walls. */
static void vouched(const Cells* c, long cell, long j, const double* ends, const double* squares, const double* held,
                    double* out) {
  const double* own = ends + (cell * PARTS + j) * 4;
  const double doubt = doubt_of(c, cell, j, ends, squares), *wall = held + (cell * PARTS + j) * 2;
  out[0] = least(own[MEAN], own[LOWEST] + doubt), out[1] = most(own[MEAN], own[HIGHEST] - doubt);
  out[0] = least(out[0], -wall[0]), out[1] = most(out[1], wall[1]);
}

/* Fill `ranges` (cell, part, 2) with the lowest and the highest value that a cell and its neighbours vouch for.
 * `tops` (2, 2, part) gets the largest of those and of P's own, first of their negatives. */
void surroundings(const Cells* c, const double* ends, const double* squares, const double* held, double* ranges, double* tops) {
  double range[2];
  EACH(cell, c->cells) EACH(j, PARTS) vouched(c, cell, j, ends, squares, held, ranges + (cell * PARTS + j) * 2);
  EACH(k, c->pair_count) EACH(j, PARTS) EACH(side, 2) {
    double* own = ranges + (c->pairs[2 * k + side] * (long)PARTS + j) * 2;
    vouched(c, c->pairs[2 * k + 1 - side], j, ends, squares, held, range);
    own[0] = least(own[0], range[0]), own[1] = most(own[1], range[1]);
  }
  EACH(k, 4 * PARTS) tops[k] = -INFINITY;
  EACH(cell, c->owned) EACH(j, PARTS) {
    const double *own = ends + (cell * PARTS + j) * 4, *around = ranges + (cell * PARTS + j) * 2;
    /* A potential makes layers that u(w) follows better than P does. */
    const double factor = own[DRIFT] ? exp(own[DRIFT]) : 1;
    const double found[4] = {-around[0] / factor, around[1] * factor, -own[LOWEST], own[HIGHEST]};
    EACH(k, own[DRIFT] < c->numbers[0] ? 4 : 2) tops[k * PARTS + j] = most(tops[k * PARTS + j], found[k]);
  }
}

/* Fill `reach` (cell, part, REACH). `sizes` is (part), and `units` is the change of a signed part that changes w by its
 * scale. `ranges` is (cell, part, 2). Return whether any cell is nearly unresolved. */
long reaches(const Cells* c, const double* ends, const double* squares, const double* ranges,
             const double* sizes, const double* units, double* reach) {
  long any = 0;
  EACH(cell, c->owned) EACH(j, PARTS) {
    const double *own = ends + (cell * PARTS + j) * 4, margin = c->numbers[0] * sizes[j], mean = own[MEAN];
    const double low = ranges[2 * (cell * PARTS + j)] - margin, high = ranges[2 * (cell * PARTS + j) + 1] + margin;
    const double doubt = doubt_of(c, cell, j, ends, squares);
    double* out = reach + (cell * PARTS + j) * REACH;
    /* A signed part that has outgrown its size is solved again, and has no scale until then. */
    const int outgrown = c->numbers[0] * (own[HIGHEST] - own[LOWEST]) > units[j];
    out[DOUBT] = (c->parts->bounded[j] ? most(doubt, -own[LOWEST]) : outgrown ? 0 : doubt) / (c->numbers[2] * sizes[j]);
    if (!c->parts->bounded[j]) out[FALL] = (mean - low) / units[j], out[RISE] = (high - mean) / units[j];
    else out[FALL] = low > 0 ? log(mean / low) : INFINITY, out[RISE] = mean > 0 ? log(high / mean) : INFINITY;
    /* The mean of w lies below the logarithm of the mean, by half its variance. That is at most rise times fall. */
    if (c->parts->bounded[j] && isfinite(out[RISE])) out[FALL] /= 1 + out[RISE] / 2;
    out[FALL] += own[DRIFT], out[RISE] += own[DRIFT];
    any |= out[DOUBT] > NEARLY;
  }
  return any;
}
