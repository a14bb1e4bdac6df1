/* The densities that reactions see: P, drawn towards its mean in each cell until it is within its limits.
 *
 * Cutting P off at 0 would make growth out of an undershoot, and let a sink drain a cell that is empty. The scaling is
 * that of Zhang and Shu (J. Comput. Phys. 229, 2010), which keeps the mean and the order of accuracy.
 *
 * Each lane holds one cell. Values are (species, point), means are (species), and `limits` is (species, LIMITS).
 * A complement's only limit is 0, from below.
 */
#include <math.h>
#include "parts.h"

enum { LOWER_LIMIT, UPPER_LIMIT, LIMITS };

/* Return part j, a complement, of densities that lie `stride` vectors apart. */
INLINE lanes complement_of(const Parts* parts, long j, const lanes* densities, long stride) {
  lanes sum = ALL(parts->offset[j]);
  UNROLLED(i, N) sum += parts->slopes[j * N + i] * densities[i * stride];
  return sum;
}

/* Return whether any part is beyond its limits, at any point and in any lane. */
INLINE int is_beyond_limits(const Parts* parts, const lanes* limits, const lanes* values) {
  mask beyond = {0};
  EACH(q, POINTS) {
    UNROLLED(i, N) {
      const lanes value = values[i * POINTS + q];
      beyond |= (value < limits[i * LIMITS + LOWER_LIMIT]) | (value > limits[i * LIMITS + UPPER_LIMIT]);
    }
    UNROLLED(k, PARTS - N) beyond |= complement_of(parts, N + k, values + q, POINTS) < 0;
  }
  return any_of(1, (const lanes*)&beyond);
}

/* Return the share of its `deviation` from the mean that a polynomial may keep, if that must not exceed `allowed`. */
INLINE lanes share_within(lanes allowed, lanes deviation) {
  const lanes reduced = WHERE(allowed > 0, allowed / deviation, ALL(0));
  return WHERE(deviation > allowed, reduced, ALL(1));
}

/* Draw one species' `values` (point) towards its `mean` until they are within its `limits`, into `limited`. */
INLINE void limit_species(const lanes* limits, lanes mean, const lanes* values, lanes* limited) {
  lanes lowest = values[0];
  lanes highest = values[0];
  EACH(q, POINTS) {
    lowest = WHERE(values[q] < lowest, values[q], lowest);
    highest = WHERE(values[q] > highest, values[q], highest);
  }
  const lanes kept_below = share_within(mean - limits[LOWER_LIMIT], mean - lowest);
  const lanes kept_above = share_within(limits[UPPER_LIMIT] - mean, highest - mean);
  const lanes kept = WHERE(kept_below < kept_above, kept_below, kept_above);
  EACH(q, POINTS) limited[q] = WHERE(kept < 1, mean + kept * (values[q] - mean), values[q]);
}

/* Change the `values` so that part j, a complement, is drawn towards its mean until it is nowhere negative.
 *
 * The species that share it make room in proportion to their means.
 */
INLINE void limit_complement(const Parts* parts, long j, const lanes* means, lanes* values) {
  const double* slopes = parts->slopes + j * N;
  const lanes mean = complement_of(parts, j, means, 1);
  lanes complement[POINTS];
  lanes lowest = mean;
  EACH(q, POINTS) {
    complement[q] = complement_of(parts, j, values + q, POINTS);
    lowest = WHERE(complement[q] < lowest, complement[q], lowest);
  }
  const lanes removed = 1 - share_within(mean, mean - lowest);
  if (!any_of(1, &removed)) return;

  lanes occupied = ALL(0);
  EACH(i, N) occupied -= slopes[i] * larger(means[i], ALL(0));
  EACH(i, N) {
    if (!slopes[i]) continue;
    const lanes share = WHERE(occupied > 0, removed * larger(means[i], ALL(0)) / occupied, ALL(0));
    EACH(q, POINTS) values[i * POINTS + q] += share * (complement[q] - mean);
  }
}

/* Return whether polynomials with these `values` and `means` need limiting. If so, fill in the `limited` values. */
static int apply_limiter(const Parts* parts, const lanes* limits, const lanes* means, const lanes* values,
                         lanes* restrict limited) {
  if (!is_beyond_limits(parts, limits, values)) return 0;
  EACH(i, N) limit_species(limits + i * LIMITS, means[i], values + i * POINTS, limited + i * POINTS);
  for (long j = N; j < PARTS; ++j) limit_complement(parts, j, means, limited);
  return 1;
}
