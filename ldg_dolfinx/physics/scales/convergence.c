/* The sizes of one iterate of Newton's method, as densities. Moments are (cell, species, basis function). */
#include <math.h>

#define EACH(i, count) for (long i = 0; i < (count); ++i)

/* The larger, where what is not a number counts as infinite. */
static inline double larger(double known, double value) { return fabs(value) <= known ? known : value == value ? fabs(value) : INFINITY; }

/* `maxima` (4, species) gets the largest magnitudes of U, of the residual, of U less the one `before`, and of the residual
 * over 1 + `steps` (species) · `rates` (cell, species). Each is times `per_volume` (cell), and all but the first are over
 * the `levels` (cell, species), if there are any. `sums` (species) gets the sum of the residual's first moments. */
void measure(long cells, long species, long size, const double* per_volume, const double* rates, const double* steps,
             const double* levels, const double* U, const double* before, const double* residual, double* maxima,
             double* sums) {
  EACH(i, 4 * species) maxima[i] = 0;
  EACH(i, species) sums[i] = 0;
  EACH(cell, cells) EACH(i, species) {
    const long row = cell * species + i;
    const double weight = per_volume[cell] / (levels ? levels[row] : 1);
    double held = 0, missed = 0, moved = 0;
    for (long e = row * size; e < (row + 1) * size; ++e)
      held = larger(held, U[e]), missed = larger(missed, residual[e]), moved = larger(moved, U[e] - before[e]);
    const double found[4] = {per_volume[cell] * held, weight * missed, weight * moved, weight * missed / (1 + steps[i] * rates[row])};
    EACH(k, 4) maxima[k * species + i] = larger(maxima[k * species + i], found[k]);
    sums[i] += residual[row * size];
  }
}
