/* Small products for one cell or face at a time, with the vectors along the rows of a table. */

/* As many vectors of `width` entries as still fit into the rows. */
#define COMBINE(width) \
  for (; done + width <= length; done += width) { \
    typedef double part __attribute__((vector_size(8 * width), aligned(8))); \
    part sum = factors[0] * *(const part*)(rows + done); \
    for (long k = 1; k < count; ++k) sum += factors[k] * *(const part*)(rows + k * length + done); \
    *(part*)(out + done) = sign ? *(part*)(out + done) + (double)sign * sum : sum; \
  }

/* Sum `count` rows of this `length` with their `factors`. Add that to `out` with a `sign`, or put it there for 0. */
static inline __attribute__((always_inline)) void combine(long count, long length, const double* restrict factors,
                                                          const double* restrict rows, int sign, double* restrict out) {
  long done = 0;
#ifdef __AVX512F__
  COMBINE(8)
#endif
  COMBINE(4) COMBINE(2) COMBINE(1)
}
