/* The sizes of one iterate of Newton's method, as densities. convergence.py compares them with the tolerance. */
#include <math.h>

#define EACH(i, count) for (long i = 0; i < (count); ++i)

/* The rows of `maxima`. */
enum { DENSITY, RESIDUAL, CHANGE, STIFF_RESIDUAL, MEASURES };

/* Return the larger of `known` and |value|. What is not a number counts as infinite. */
static inline double larger(double known, double value) {
  if (fabs(value) <= known) return known;
  return value == value ? fabs(value) : INFINITY;
}

/* Measure an iterate on this rank's cells.
 *
 * U, before, residual: (cell, species, basis function), with `size` functions. `before` is the last iterate's U.
 * per_volume: (cell), the factor that turns a moment into a density.
 * rates, steps: (cell, species) and (species). The stiffness of the stage is 1 + step · rate.
 * levels: (cell, species), or null. All measures but DENSITY are divided by them.
 * maxima: (MEASURES, species). It gets the largest magnitudes, as densities, of U, of the residual, of U − before,
 *   and of the residual over the stiffness.
 * sums: (species). It gets the sum of the residual's first moments.
 */
void measure(long cells, long species, long size, const double* per_volume, const double* rates, const double* steps,
             const double* levels, const double* U, const double* before, const double* residual, double* maxima,
             double* sums) {
  EACH(i, MEASURES * species) maxima[i] = 0;
  EACH(i, species) sums[i] = 0;
  EACH(cell, cells) EACH(i, species) {
    const long row = cell * species + i;
    const double weight = per_volume[cell] / (levels ? levels[row] : 1);
    double largest_moment = 0, largest_residual = 0, largest_change = 0;
    for (long e = row * size; e < (row + 1) * size; ++e) {
      largest_moment = larger(largest_moment, U[e]);
      largest_residual = larger(largest_residual, residual[e]);
      largest_change = larger(largest_change, U[e] - before[e]);
    }
    const double in_cell[MEASURES] = {
        [DENSITY] = per_volume[cell] * largest_moment,
        [RESIDUAL] = weight * largest_residual,
        [CHANGE] = weight * largest_change,
        [STIFF_RESIDUAL] = weight * largest_residual / (1 + steps[i] * rates[row]),
    };
    EACH(k, MEASURES) maxima[k * species + i] = larger(maxima[k * species + i], in_cell[k]);
    sums[i] += residual[row * size];
  }
}
