/* Each species' largest values of −v and of v, times a weight by cell and species if there is one.
 * A NaN makes both infinite. */
#include <math.h>

void extremes(long cells, long species, long length, const double* v, const double* weights, double* out) {
  for (long i = 0; i < species; ++i) {
    double below = -INFINITY, above = -INFINITY;
    int undefined = 0;
    for (long row = i; row < cells * species; row += species) {
      double low = INFINITY, high = -INFINITY;
      for (const double* value = v + row * length; value < v + (row + 1) * length; ++value) {
        low = low < *value ? low : *value;
        high = high > *value ? high : *value;
        undefined |= *value != *value;
      }
      if (weights) low *= weights[row], high *= weights[row];
      below = below > -low ? below : -low;
      above = above > high ? above : high;
    }
    out[i] = undefined ? INFINITY : below;
    out[species + i] = undefined ? INFINITY : above;
  }
}
