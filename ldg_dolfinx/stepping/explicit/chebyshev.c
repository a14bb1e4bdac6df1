/* The stages of a Runge-Kutta-Chebyshev step. chebyshev.py has the formula and its coefficients.
 *
 * The moments, their rates and their changes are all flat arrays of the same length.
 */
#include <string.h>
#include "../../formulas/compiling/tape.h"

#define EACH(i, count) for (long i = 0; i < (count); ++i)

/* The `Rate` of schemes/edge/rate.py. A replay of its tape reads `U` and `clock`, and writes `value` and `sums`. */
typedef struct {
  long length;         /* of `U` and of `value` */
  long sum_count;      /* the length of `sums` */
  const Tape* tape;
  double* U;           /* the moments */
  double* clock;       /* the time, as one number */
  const double* value; /* dU/dt */
  const double* sums;  /* by account and species, the sum of the first moments, for the balances of mass */
} Rate;

/* A row of the formula's table. */
typedef struct {
  double of_last, of_second_last, of_last_rate, of_first_rate; /* the factors of the recurrence */
  double time;                                                 /* of the stage, as a share of the step */
  double weight;                                               /* of the stage's rate in the result */
} Stage;

/* Evaluate the rate at the moments U, which may be the Rate's own. The results are left in the Rate. */
void evaluate_at(const Rate* rate, double time, const double* U) {
  if (U != rate->U) memcpy(rate->U, U, rate->length * sizeof *U);
  *rate->clock = time;
  replay(rate->tape);
}

/* Take a step of length h from `time` in `count` stages, and leave the new moments in the Rate's own U.
 *
 *   U, first_rate  the moments at the start, and their rate
 *   change         gets what the step adds to U
 *   work           room for one more such array
 *   sums           gains the integral of the Rate's sums over the step, but for the share of the first rate
 *
 * The stages are changes of U, so that their round-off is relative to the change, and what does not move stays exact.
 */
void take_stages(const Rate* rate, long count, const Stage* stages, double time, double h, const double* restrict U,
                 const double* restrict first_rate, double* change, double* work, double* sums) {
  const long length = rate->length;
  double* state = rate->U;
  /* The two arrays take turns, so that the last stage lands in `change`. */
  double* last = count % 2 ? change : work;
  double* second_last = count % 2 ? work : change;

  const double first_factor = h * stages[0].of_first_rate;
  EACH(e, length) {
    last[e] = first_factor * first_rate[e];
    second_last[e] = 0;
    state[e] = U[e] + last[e];
  }

  for (const Stage* stage = stages + 1; stage < stages + count; ++stage) {
    const Stage* previous = stage - 1;
    evaluate_at(rate, time + h * previous->time, rate->U);
    EACH(k, rate->sum_count) sums[k] += h * previous->weight * rate->sums[k];

    const double of_last = stage->of_last;
    const double of_second_last = stage->of_second_last;
    const double of_last_rate = h * stage->of_last_rate;
    const double of_first_rate = h * stage->of_first_rate;
    const double* last_rate = rate->value;
    double* next = second_last; /* The new stage overwrites the second last. */
#pragma GCC ivdep
    EACH(e, length) {
      next[e] = of_last * last[e] + of_second_last * next[e] + of_last_rate * last_rate[e]
                + of_first_rate * first_rate[e];
      state[e] = U[e] + next[e];
    }
    second_last = last;
    last = next;
  }
}
