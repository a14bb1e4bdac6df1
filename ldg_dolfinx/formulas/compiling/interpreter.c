/* Runs the steps of a kernel one by one, each on a block of points. loops.py defines OPERATIONS. */
#include "loops.h"
#include <stdlib.h>
#include <string.h>

enum { BLOCK = 64, VECTOR_LENGTH = 8 };
enum { UNIFORM, SETTING, INPUT, OUTPUT, FIRST_OPERATION };

#define EACH_POINT INDEPENDENT for (long k = 0; k < length; ++k)

/* As loops.h describes. Each value lives in a slot of BLOCK points until its last use. */
void evaluate(long cells, long points, const Given* given, const double* settings, double** arrays) {
  double(*slots)[BLOCK] = aligned_alloc(64, (given->slots + 1) * sizeof *slots);
  long cell[BLOCK], point[BLOCK];
  for (long first = 0, total = cells * points; first < total; first += BLOCK) {
    /* The last point is repeated up to a whole vector, so that all points are rounded alike. */
    const long count = total - first < BLOCK ? total - first : BLOCK;
    const long length = (count + VECTOR_LENGTH - 1) & -VECTOR_LENGTH;
    for (long k = 0, c = first / points, p = first % points; k < length; ++k) {
      cell[k] = c, point[k] = p;
      if (k + 1 < count && ++p == points) p = 0, ++c;
    }
    const bool contiguous = count == length && cell[0] == cell[length - 1];

    for (const Step* step = given->steps; step < given->steps + given->count; ++step) {
      double* value = slots[step->slot];
      if (step->kind >= FIRST_OPERATION) {
        const double *a = slots[step->a], *b = slots[step->b], *c = slots[step->c];
        switch (step->kind - FIRST_OPERATION) { OPERATIONS }
      } else if (step->kind < INPUT) {
        const double number = (step->kind == UNIFORM ? given->uniform : settings)[step->a];
        EACH_POINT value[k] = number;
      } else {
        double* entry = arrays[step->a] + step->b * points;
        const long stride = step->c * points;
        double* own = entry + cell[0] * stride + point[0];
        if (contiguous) memcpy(step->kind == INPUT ? value : own, step->kind == INPUT ? own : value, length * sizeof *own);
        else if (step->kind == INPUT) for (long k = 0; k < length; ++k) value[k] = entry[cell[k] * stride + point[k]];
        else for (long k = 0; k < count; ++k) entry[cell[k] * stride + point[k]] = value[k];
      }
    }
  }
  free(slots);
}
