/* Evaluates any kernel without compiling it, by running its steps one by one, each on a block of points.
 *
 * loops.py defines OPERATIONS in front of this file. It has a `case` for each operation, which sets value[k] from
 * a[k], b[k] and c[k] at EACH_POINT.
 */
#include "loops.h"
#include <stdlib.h>
#include <string.h>

/* A block has so many points, and is padded to a multiple of the widest vector. Slots are aligned to its bytes. */
enum { BLOCK = 64, VECTOR_LENGTH = 8, ALIGNMENT = VECTOR_LENGTH * sizeof(double) };

/* The kinds of step, in the order of _KIND_NUMBERS in loops.py. */
enum { UNIFORM, SETTING, INPUT, OUTPUT, FIRST_OPERATION };

#define EACH_POINT INDEPENDENT for (long k = 0; k < length; ++k)

/* Evaluate the kernel, as loops.h describes. Each value lives in a slot of BLOCK points until its last use.
 * The points of all cells are counted in one row, so a block may span several cells. */
void evaluate(long cells, long points, const KernelData* data, const double* settings, double** arrays) {
  double(*slots)[BLOCK] = aligned_alloc(ALIGNMENT, (data->slot_count + 1) * sizeof *slots);
  const long total = cells * points;
  long cell[BLOCK];
  long point[BLOCK];
  for (long first = 0; first < total; first += BLOCK) {
    /* Find each point's cell. The last point is repeated up to a whole vector, so that all are rounded alike. */
    const long count = total - first < BLOCK ? total - first : BLOCK;
    const long length = (count + VECTOR_LENGTH - 1) / VECTOR_LENGTH * VECTOR_LENGTH;
    long next_cell = first / points;
    long next_point = first % points;
    for (long k = 0; k < length; ++k) {
      cell[k] = next_cell;
      point[k] = next_point;
      if (k + 1 < count) {
        ++next_point;
        if (next_point == points) {
          next_point = 0;
          ++next_cell;
        }
      }
    }
    const bool is_contiguous = count == length && cell[0] == cell[length - 1];

    for (const Step* step = data->steps; step < data->steps + data->step_count; ++step) {
      double* value = slots[step->slot];
      if (step->kind >= FIRST_OPERATION) {
        const double* a = slots[step->operands[0]];
        const double* b = slots[step->operands[1]];
        const double* c = slots[step->operands[2]];
        switch (step->kind - FIRST_OPERATION) { OPERATIONS }
      } else if (step->kind == UNIFORM || step->kind == SETTING) {
        const double* numbers = step->kind == UNIFORM ? data->uniform : settings;
        const double number = numbers[step->index];
        EACH_POINT value[k] = number;
      } else {
        double* entry = arrays[step->array] + step->entry * points;
        const long cell_stride = step->entry_count * points;
        double* block = entry + cell[0] * cell_stride + point[0];
        if (is_contiguous) {
          double* target = step->kind == INPUT ? value : block;
          const double* source = step->kind == INPUT ? block : value;
          memcpy(target, source, length * sizeof *block);
        } else if (step->kind == INPUT) {
          for (long k = 0; k < length; ++k) value[k] = entry[cell[k] * cell_stride + point[k]];
        } else {
          for (long k = 0; k < count; ++k) entry[cell[k] * cell_stride + point[k]] = value[k];
        }
      }
    }
  }
  free(slots);
}
