/* The loops of the positivity flux. positivity.py says what it is.
 *
 * P and moments are (cell, species, basis function). Other arrays by cell are (cell, part), with ghosts. `squares`
 * has the walls after the ghosts, and `sums` is (cell, 2, part).
 */
#include <math.h>
#include <string.h>
#include "parts.h"

enum { n = N * SIZE };

typedef struct {
  long owned, cells, link_count, wall_count;
  const Parts* parts;
  const double* numbers;   /* the constant basis function, SHARE, ONSET */
  const double* averages;  /* (cell, basis function): the weights of a cell's mean */
  const double* volumes;   /* (cell) */
  const int* links;        /* (link, 2): taker and giver. The last ones are the walls'. */
  const double* rates;     /* (link, part): 0 where nothing can be drawn */
  const double* per_flux;  /* (wall, part): the magnitude that a unit of outflow stands for */
  const double* yielding;  /* (cell, part): how fast a cell spreads what it gets */
  const double* slack;     /* (cell, part): how far a mean may fall below the edge */
  const double* tests;     /* (link, 2, basis function): how taker and giver feel the flux. The first entry is 1. */
  const int* felt;         /* (species): how many of its basis functions do */
} Flux;

/* Fill each part's mean and squared magnitude. The walls' squares are filled if the moments of
 * their `inflow` are given. Sum the givers' squares, plain and times the rates. */
void offers(const Flux* f, const double* P, const double* inflow, double* means, double* squares, double* sums) {
  const double* slopes = f->parts->slopes;
  EACH(cell, f->cells) EACH(j, PARTS) {
    double part[SIZE] = {0}, mean = f->parts->offset[j], rough = 0;
    EACH(i, N) EACH(a, SIZE) part[a] += slopes[j * N + i] * P[cell * n + i * SIZE + a];
    EACH(a, SIZE) mean += part[a] * f->averages[cell * SIZE + a], rough += a ? part[a] * part[a] : 0;
    means[cell * PARTS + j] = mean;
    squares[cell * PARTS + j] = (mean > 0 ? mean * mean : 0) + f->numbers[0] * f->numbers[0] * rough;
  }
  if (inflow) EACH(wall, f->wall_count) EACH(j, PARTS) {
    double gain = 0;
    EACH(i, N) gain += slopes[j * N + i] * inflow[f->links[2 * (f->link_count - f->wall_count + wall)] * (long)n + i * SIZE];
    const double lost = fmin(gain, 0) * f->per_flux[wall * PARTS + j];
    squares[(f->cells + wall) * PARTS + j] = lost * lost;
  }
  memset(sums, 0, sizeof(double) * f->cells * 2 * PARTS);
  EACH(link, f->link_count) EACH(j, PARTS) {
    const double rate = f->rates[link * PARTS + j], square = squares[f->links[2 * link + 1] * PARTS + j];
    double* sum = sums + f->links[2 * link] * 2 * PARTS + j;
    if (rate > 0) sum[0] += square, sum[PARTS] += rate * square;
  }
}

/* What a cell draws per unit of rate, and its slope. It sets in quadratically, or Newton's method would
 * circle round the kink. Below zero it is stiffer again by 1/SHARE, so that no undershoot gets far. */
static double drawn(const Flux* f, double lacking, double level, double* slope) {
  const double share = f->numbers[1], onset = f->numbers[2];
  if (lacking > level) return *slope = 1 / share, onset * level / 2 + (lacking - level) / share;
  return *slope = onset * lacking / level, *slope * lacking / 2;
}

/* Fill `totals` (2, cell, part) with what each cell draws and with its slope in the lack. Return whether any does. */
long demands(const Flux* f, const double* means, const double* sums, double* totals) {
  const long entries = f->cells * PARTS;
  long any = 0;
  EACH(cell, f->cells) EACH(j, PARTS) {
    const long e = cell * PARTS + j;
    const double *sum = sums + cell * 2 * PARTS + j, level = f->numbers[1] * sqrt(sum[0]);
    const double lacking = level - means[e] - f->slack[e];
    totals[e] = totals[entries + e] = 0;
    if (!(lacking > 0 && sum[0] > 0)) continue;
    totals[e] = drawn(f, lacking, level, totals + entries + e) * (sum[PARTS] / sum[0]);
    totals[entries + e] *= sum[PARTS] / sum[0], any = 1;
  }
  return any;
}

/* The first moments that go through a link for each unit of part j that its taker draws. Return whether there are any. */
static int share_of(const Flux* f, long link, long j, const double* means, const double* squares, const double* sums,
                    const double* totals, double* out) {
  const long taker = f->links[2 * link];
  const double offer = f->rates[link * PARTS + j] * squares[f->links[2 * link + 1] * PARTS + j];
  double movable[PARTS];
  if (!(totals[taker * PARTS + j] > 0 && offer > 0)) return 0;
  EACH(k, PARTS) movable[k] = f->rates[link * PARTS + k] > 0 ? fmax(means[taker * PARTS + k], 0) : 0;
  direction(f->parts, j, movable, out);
  EACH(i, N) out[i] *= f->numbers[0] * (offer / sums[(taker * 2 + 1) * PARTS + j]);
  return 1;
}

/* Add what the cells lose to each other to `loss`, and what the walls give to `inflow`. Return the links that draw. */
long residual(const Flux* f, const double* means, const double* squares, const double* sums, const double* totals,
              double* loss, double* inflow) {
  long count = 0;
  EACH(link, f->link_count) {
    const long taker = f->links[2 * link], giver = f->links[2 * link + 1];
    int draws = 0;
    double share[N];
    EACH(j, PARTS) if (share_of(f, link, j, means, squares, sums, totals, share)) {
      EACH(i, N) EACH(a, f->felt[i]) {
        const double flux = totals[taker * PARTS + j] * share[i], *test = f->tests + 2 * link * SIZE + a;
        const long e = i * SIZE + a;
        if (giver < f->cells) loss[taker * n + e] -= flux * test[0], loss[giver * n + e] += flux * test[SIZE];
        else inflow[taker * n + e] += flux * test[0];
      }
      draws = 1;
    }
    count += draws;
  }
  return count;
}

/* For each link that draws, its `rows` (taker, and giver or −1), its `columns` (taker), and the derivative in the
 * taker's mean for the `pairs` (pair, 2) of species, as (link, pair, 2, a, b). `out` must hold zeros.
 * All else acts SHARE times more weakly. */
void jacobian(const Flux* f, const double* means, const double* squares, const double* sums, const double* totals,
              long pair_count, const int* pairs, int* rows, int* columns, double* out) {
  EACH(link, f->link_count) {
    const long taker = f->links[2 * link], giver = f->links[2 * link + 1];
    int draws = 0;
    double share[N];
    EACH(j, PARTS) if (share_of(f, link, j, means, squares, sums, totals, share)) {
      EACH(pair, pair_count) EACH(b, SIZE) {
        const long i = pairs[2 * pair], l = pairs[2 * pair + 1];
        const double slope = totals[(f->cells + taker) * PARTS + j] * share[i];
        const double entry = slope * f->parts->slopes[j * N + l] * f->averages[taker * SIZE + b];
        EACH(side, 2) EACH(a, f->felt[i])
          out[((2 * pair + side) * SIZE + a) * SIZE + b] += (1 - 2 * side) * entry * f->tests[(2 * link + side) * SIZE + a];
      }
      draws = 1;
    }
    if (draws) *rows++ = *columns++ = taker, *rows++ = giver < f->cells ? giver : -1, out += 2 * pair_count * SIZE * SIZE;
  }
}

/* What an `update` (with ghosts) has counted on each cell to draw: the `totals` before it, along the tangent of the
 * `linear` ones times `stretch`. A difference of means would do too, but the tangent would multiply its round-off. */
void expect(const Flux* f, const double* update, const double* totals, const double* linear, double stretch, double* out) {
  EACH(cell, f->cells) EACH(j, PARTS) {
    const double slope = linear[(f->cells + cell) * PARTS + j];
    double moved = 0;
    if (slope) EACH(i, N) EACH(a, SIZE)
      moved += f->parts->slopes[j * N + i] * update[cell * n + i * SIZE + a] * f->averages[cell * SIZE + a];
    out[cell * PARTS + j] = totals[cell * PARTS + j] - stretch * slope * moved;
  }
}

/* The slope of a cell's balance in a mean, in a stage of length τ. */
static double inertia(const Flux* f, long cell, long j, double tau) { return f->volumes[cell] / tau + f->yielding[cell * PARTS + j]; }

/* The shift of each mean at which it draws what it must, if its balance had counted on drawing `expected` and on giving
 * `lost` less than it does. Return whether any is not zero. */
long settle(const Flux* f, long cells, double tau, const double* means, const double* sums, const double* expected,
            const double* lost, double* shifts) {
  const double share = f->numbers[1], onset = f->numbers[2];
  long any = 0;
  EACH(cell, cells) EACH(j, PARTS) {
    const long e = cell * PARTS + j;
    const double *sum = sums + cell * 2 * PARTS + j, level = share * sqrt(sum[0]), k = inertia(f, cell, j, tau);
    const double lacking = level - means[e] - f->slack[e], missing = expected[e] + (lost ? lost[e] : 0);
    const double need = k * lacking + missing;
    shifts[e] = -missing / k;
    if (need > 0 && sum[0] > 0) {
      const double rate = sum[PARTS] / sum[0], at_zero = (k + rate * onset / 2) * level;
      shifts[e] = lacking - (need > at_zero ? level + (need - at_zero) / (k + rate / share)
                                            : 2 * need / (k + sqrt(k * k + 2 * rate * onset * need / level)));
    }
    any |= shifts[e] != 0;
  }
  return any;
}

/* Add to `lost` what the givers lose when the takers' means move by these `shifts`. */
void give(const Flux* f, double tau, const double* squares, const double* sums, const double* shifts, double* lost) {
  EACH(link, f->link_count) EACH(j, PARTS) {
    const long taker = f->links[2 * link], giver = f->links[2 * link + 1];
    if (!shifts[taker * PARTS + j] || giver >= f->cells) continue;
    const double offer = f->rates[link * PARTS + j] * squares[giver * PARTS + j];
    const double more = inertia(f, taker, j, tau) * shifts[taker * PARTS + j];
    if (offer > 0) lost[giver * PARTS + j] += more * (offer / sums[(taker * 2 + 1) * PARTS + j]);
  }
}

/* Add to the owned cells' coefficients what moves the means of their parts by these `shifts`. */
void shift(const Flux* f, const double* means, const double* shifts, double* coefficients) {
  EACH(cell, f->owned) EACH(j, PARTS) if (shifts[cell * PARTS + j]) {
    double amounts[PARTS], along[N];
    EACH(k, PARTS) amounts[k] = fmax(means[cell * PARTS + k], 0);
    direction(f->parts, j, amounts, along);
    EACH(i, N) coefficients[cell * n + i * SIZE] += shifts[cell * PARTS + j] * along[i] / f->numbers[0];
  }
}
