/* Each species' largest values of −v and of v, times a weight by cell and species if there is one.
 * After them comes the larger of the two, or 0. A value that is not finite makes all infinite. */
#include <math.h>

static inline __attribute__((always_inline)) void scan(
    const int width, long cells, long species, long length, const double* v, const double* weights, double* out) {
  for (long i = 0; i < species; ++i) {
    double low[8], high[8], zero[8] = {0};
    for (int k = 0; k < width; ++k) low[k] = INFINITY, high[k] = -INFINITY;
    for (long row = i; row < cells * species; row += species) {
      const double weight = weights ? weights[row] : 1;
      for (long start = 0; start < length; start += width) {
        const double* some = v + row * length + (start + width > length ? length - width : start);
#pragma GCC unroll 1
        for (int k = 0; k < width; ++k) {
          const double value = weight * some[k];
          low[k] = low[k] < value ? low[k] : value;
          high[k] = high[k] > value ? high[k] : value;
          zero[k] += 0 * value;
        }
      }
    }
    out[i] = out[species + i] = -INFINITY;
    for (int k = 0; k < width; ++k) {
      out[i] = fmax(out[i], zero[k] == 0 ? -low[k] : INFINITY);
      out[species + i] = fmax(out[species + i], zero[k] == 0 ? high[k] : INFINITY);
    }
    out[2 * species + i] = fmax(0, fmax(out[i], out[species + i]));
  }
}

void extremes(long cells, long species, long length, const double* v, const double* weights, double* out) {
  if (length >= 8) scan(8, cells, species, length, v, weights, out);
  else scan(1, cells, species, length, v, weights, out);
}
