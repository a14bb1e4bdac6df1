/* The product of a vector with a small table, for one cell or face at a time.
 *
 * Unlike in lanes.h, the processor's vectors run along the rows of the table.
 */

/* The part of `combine` that works in vectors of `width` doubles. It goes on from the column `done`, for as long as
 * such a vector still fits into the rows. */
#define COMBINE(width) \
  for (; done + width <= length; done += width) { \
    typedef double part __attribute__((vector_size(8 * width), aligned(8))); \
    part sum = factors[0] * *(const part*)(rows + done); \
    for (long k = 1; k < count; ++k) sum += factors[k] * *(const part*)(rows + k * length + done); \
    *(part*)(out + done) = sign ? *(part*)(out + done) + (double)sign * sum : sum; \
  }

/* Sum the `rows` (count, length) with their `factors` (count).
 * A `sign` of 1 adds that sum to `out` (length), −1 subtracts it, and 0 puts it there. */
static inline __attribute__((always_inline)) void combine(long count, long length, const double* restrict factors,
                                                          const double* restrict rows, int sign, double* restrict out) {
  long done = 0;
#ifdef __AVX512F__
  COMBINE(8)
#endif
  COMBINE(4)
  COMBINE(2)
  COMBINE(1)
}
