/* The densities that reactions see: P, drawn towards its mean in each cell until it is within its limits.
 *
 * Cutting P off at 0 would make growth out of an undershoot, and let a sink drain a cell that is empty. The scaling is
 * that of Zhang and Shu (J. Comput. Phys. 229, 2010), which keeps the mean and the order of accuracy.
 *
 * Values are (species, point). `limits` is (species, 2), the lowest and the highest value. A complement's lowest is 0.
 */
#include <math.h>
#include "parts.h"

INLINE lanes complement_at(const Parts* parts, long j, const lanes* values, long stride) {
  lanes sum = ALL(parts->offset[j]);
  UNROLLED(i, N) sum += parts->slopes[j * N + i] * values[i * stride];
  return sum;
}

INLINE int is_beyond(const Parts* parts, const lanes* limits, const lanes* values) {
  mask beyond = {0};
  EACH(q, POINTS) {
    UNROLLED(i, N) beyond |= (values[i * POINTS + q] < limits[2 * i]) | (values[i * POINTS + q] > limits[2 * i + 1]);
    UNROLLED(k, PARTS - N) beyond |= complement_at(parts, N + k, values + q, POINTS) < 0;
  }
  return any_of(1, (const lanes*)&beyond);
}

/* The share of its deviation from the mean that a polynomial may keep, if it `needs` more than the `room` that there is. */
INLINE lanes share_within(lanes room, lanes needs) { return WHERE(needs > room, WHERE(room > 0, room / needs, ALL(0)), ALL(1)); }

/* Return whether polynomials with the values `plain` and these `means` (species) need limiting.
 * If so, put the limited ones into `values`. */
static int limit(const Parts* parts, const lanes* limits, const lanes* means, const lanes* plain, lanes* restrict values) {
  if (!is_beyond(parts, limits, plain)) return 0;
  EACH(i, N) {
    const lanes *own = plain + i * POINTS, mean = means[i];
    lanes lowest = own[0], highest = own[0];
    EACH(q, POINTS) lowest = WHERE(own[q] < lowest, own[q], lowest), highest = WHERE(own[q] > highest, own[q], highest);
    const lanes below = share_within(mean - limits[2 * i], mean - lowest);
    const lanes above = share_within(limits[2 * i + 1] - mean, highest - mean);
    const lanes kept = WHERE(below < above, below, above);
    EACH(q, POINTS) values[i * POINTS + q] = WHERE(kept < 1, mean + kept * (own[q] - mean), own[q]);
  }
  /* The species that share a complement make room for it in proportion to their means. */
  for (long j = N; j < PARTS; ++j) {
    const double* slopes = parts->slopes + j * N;
    const lanes mean = complement_at(parts, j, means, 1);
    lanes part[POINTS], lowest = mean, taken = ALL(0);
    EACH(q, POINTS) part[q] = complement_at(parts, j, values + q, POINTS), lowest = WHERE(part[q] < lowest, part[q], lowest);
    const lanes removed = 1 - share_within(mean, mean - lowest);
    if (!any_of(1, &removed)) continue;
    EACH(i, N) taken -= slopes[i] * larger(means[i], ALL(0));
    EACH(i, N) if (slopes[i]) {
      const lanes share = WHERE(taken > 0, removed * larger(means[i], ALL(0)) / taken, ALL(0));
      EACH(q, POINTS) values[i * POINTS + q] += share * (part[q] - mean);
    }
  }
  return 1;
}
