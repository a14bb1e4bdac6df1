/* The parts of a state, as physics/equations/parts.py defines them, and the allowance of a part in a cell.
 *
 * The parts are the N densities, followed by the complements, such as the solvent's fraction. There are PARTS in all.
 * A part is bounded if it must stay positive, and signed otherwise.
 */
#define EACH(i, count) for (long i = 0; i < (count); ++i)

/* The entries of a part's allowance in a cell. ranges.c finds it, and relaxation.h keeps w within it.
 *
 * MAX_FALL, MAX_RISE: how far the part's logarithm may fall and rise from that of its mean. For a signed part they
 *     limit its own change instead, in the scale of w.
 * DOUBT: the estimated error of the part, in units such that the cell is unresolved from 1 on.
 */
enum { MAX_FALL, MAX_RISE, DOUBT, ALLOWANCE_ENTRIES };

/* With less doubt than this, relaxation.h would widen a cell's allowance so far that w never meets it. */
#define NEARLY_UNRESOLVED 0.1

/* The parts as affine functions of the densities: parts = offset + slopes · densities. */
typedef struct {
  const double* offset;  /* (part): for a complement, its room, which is its largest possible value */
  const double* slopes;  /* (part, species) */
  const int* bounded;    /* (part): whether it must stay positive */
} Parts;

/* Return part j of these `densities` (species). */
static inline double part_of(const Parts* parts, long j, const double* densities) {
  double sum = parts->offset[j];
  EACH(i, N) sum += parts->slopes[j * N + i] * densities[i];
  return sum;
}
