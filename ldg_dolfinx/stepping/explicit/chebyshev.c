/* The stages of a Runge-Kutta-Chebyshev step. chebyshev.py has the formula. */
#include <string.h>
#include "../../formulas/compiling/tape.h"

#define EACH(i, count) for (long i = 0; i < (count); ++i)

/* As edge/rate.py has it: a replay of the tape reads `U` and `clock`, and writes `value` and `sums`. */
typedef struct {
  long length, sum_count;
  const Tape* tape;
  double *U, *clock;
  const double *value, *sums;
} Rate;

/* A row of the formula's table. */
typedef struct {
  double of_last, of_second_last, of_last_rate, of_first_rate;
  double time;    /* of the stage, as a share of the step */
  double weight;  /* of the stage's rate in the result */
} Stage;

/* Evaluate the rate at the moments U, which may be the Rate's own. */
void evaluate_at(const Rate* r, double time, const double* U) {
  if (U != r->U) memcpy(r->U, U, r->length * sizeof *U);
  *r->clock = time;
  replay(r->tape);
}

/* Take a step of length h in `count` stages from U, whose rate is `first_rate`. The result is left in the Rate's own U,
 * and what it adds to U in `change`. `sums` gains the integral of the Rate's sums over the step, less the share of the
 * first rate. `work` is as long as U.
 *
 * The stages are changes of U, so that their round-off is relative to the change and what does not move stays exact. */
void take_stages(const Rate* r, long count, const Stage* stages, double time, double h, const double* restrict U,
                 const double* restrict first_rate, double* change, double* work, double* sums) {
  const long length = r->length;
  double* state = r->U;
  /* The two arrays take turns, so that the last stage lands in `change`. */
  double *last = count % 2 ? change : work, *second_last = count % 2 ? work : change;
  const double first = h * stages[0].of_first_rate;
  EACH(e, length) last[e] = first * first_rate[e], second_last[e] = 0, state[e] = U[e] + last[e];
  for (const Stage* stage = stages + 1; stage < stages + count; ++stage) {
    evaluate_at(r, time + h * stage[-1].time, r->U);
    EACH(k, r->sum_count) sums[k] += h * stage[-1].weight * r->sums[k];
    const double a = stage->of_last, b = stage->of_second_last, c = h * stage->of_last_rate, d = h * stage->of_first_rate;
    const double *value = r->value, *before = last;
    double* next = second_last;
#pragma GCC ivdep
    EACH(e, length) {
      next[e] = a * before[e] + b * next[e] + c * value[e] + d * first_rate[e];
      state[e] = U[e] + next[e];
    }
    second_last = last, last = next;
  }
}
