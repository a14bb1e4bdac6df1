/* The barrier's loops over all cells. barrier.py says what the barrier is.
 *
 * P is (cell, species, basis function). Other arrays by cell are (cell, part), with ghosts. `squares`
 * has the walls after the ghosts, and `sums` is (cell, 2, part).
 */
#include <math.h>
#include <string.h>

#define EACH(i, count) for (long i = 0; i < (count); ++i)

typedef struct {
  long cells, link_count;
  const double* numbers;   /* the constant basis function, SHARE, ONSET */
  const double* averages;  /* (cell, basis function): the weights of a cell's mean */
  const double* offset;    /* (part) */
  const double* slopes;    /* (part, species) */
  const int* links;        /* (link, 2): taker and giver */
  const double* rates;     /* (link, part): 0 where nothing can be drawn */
  const double* slack;     /* (cell, part) */
} Barrier;

/* Fill each part's mean and squared magnitude. Sum the givers' squares, plain and times the rates. */
void offers(const Barrier* b, const double* P, double* means, double* squares, double* sums) {
  EACH(cell, b->cells) EACH(j, PARTS) {
    double part[SIZE] = {0}, mean = b->offset[j], rough = 0;
    EACH(i, N) EACH(a, SIZE) part[a] += b->slopes[j * N + i] * P[(cell * N + i) * SIZE + a];
    EACH(a, SIZE) mean += part[a] * b->averages[cell * SIZE + a], rough += a ? part[a] * part[a] : 0;
    means[cell * PARTS + j] = mean;
    squares[cell * PARTS + j] = (mean > 0 ? mean * mean : 0) + b->numbers[0] * b->numbers[0] * rough;
  }
  memset(sums, 0, sizeof(double) * b->cells * 2 * PARTS);
  EACH(link, b->link_count) EACH(j, PARTS) {
    const double rate = b->rates[link * PARTS + j], square = squares[b->links[2 * link + 1] * PARTS + j];
    double* sum = sums + b->links[2 * link] * 2 * PARTS + j;
    if (rate > 0) sum[0] += square, sum[PARTS] += rate * square;
  }
}

/* What a cell draws per unit of rate, and its slope. It sets in quadratically, or Newton's method would
 * circle round the kink. Below zero it is stiffer again by 1/SHARE, so that no undershoot gets far. */
static double drawn(const Barrier* b, double lacking, double level, double* slope) {
  const double share = b->numbers[1], onset = b->numbers[2];
  if (lacking > level) return *slope = 1 / share, onset * level / 2 + (lacking - level) / share;
  return *slope = onset * lacking / level, *slope * lacking / 2;
}

/* List the pairs of link and part that draw, as link · PARTS + part, with their fluxes and those fluxes'
 * slopes in the lack, as (pair, 2). `totals` (2, cell, part) gets the same by taker. Return the count. */
int demands(const Barrier* b, const double* means, const double* squares, const double* sums, int* keys,
            double* found, double* totals) {
  const long entries = b->cells * PARTS;
  int count = 0, any = 0;
  EACH(cell, b->cells) EACH(j, PARTS) {
    const long e = cell * PARTS + j;
    const double *sum = sums + cell * 2 * PARTS + j, level = b->numbers[1] * sqrt(sum[0]);
    const double lacking = level - means[e] - b->slack[e];
    totals[e] = totals[entries + e] = 0;
    if (!(lacking > 0 && sum[0] > 0)) continue;
    totals[e] = drawn(b, lacking, level, totals + entries + e) * (sum[PARTS] / sum[0]);
    totals[entries + e] *= sum[PARTS] / sum[0], any = 1;
  }
  if (any) EACH(link, b->link_count) EACH(j, PARTS) {
    const long taker = b->links[2 * link], e = taker * PARTS + j;
    const double offer = b->rates[link * PARTS + j] * squares[b->links[2 * link + 1] * PARTS + j];
    if (!(totals[e] > 0 && offer > 0)) continue;
    keys[count] = link * PARTS + j;
    EACH(k, 2) found[2 * count + k] = totals[k * entries + e] * (offer / sums[(taker * 2 + 1) * PARTS + j]);
    ++count;
  }
  return count;
}

/* The shift of each mean at which it draws what it must, if its balance has the slope `inertia`, and had
 * counted on drawing `expected` and on giving `lost` less than it does. Return whether any is not zero. */
int settle(const Barrier* b, long cells, const double* means, const double* sums, const double* inertia,
           const double* expected, const double* lost, double* shifts) {
  const double share = b->numbers[1], onset = b->numbers[2];
  int any = 0;
  EACH(cell, cells) EACH(j, PARTS) {
    const long e = cell * PARTS + j;
    const double *sum = sums + cell * 2 * PARTS + j, level = share * sqrt(sum[0]), k = inertia[e];
    const double lacking = level - means[e] - b->slack[e], missing = expected[e] + (lost ? lost[e] : 0);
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

/* Add to `lost` what the givers lose when the takers draw `more`. */
void give(const Barrier* b, const double* squares, const double* sums, const double* more, double* lost) {
  EACH(link, b->link_count) EACH(j, PARTS) {
    const long taker = b->links[2 * link], giver = b->links[2 * link + 1];
    if (!more[taker * PARTS + j] || giver >= b->cells) continue;
    const double offer = b->rates[link * PARTS + j] * squares[giver * PARTS + j];
    if (offer > 0) lost[giver * PARTS + j] += more[taker * PARTS + j] * (offer / sums[(taker * 2 + 1) * PARTS + j]);
  }
}
