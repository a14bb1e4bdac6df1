/* The parts of a state, as parts.py has them: N densities, then the complements, PARTS in all. */
#define EACH(i, count) for (long i = 0; i < (count); ++i)

/* A part's reach in a cell: how far its logarithm may fall and rise from that of its mean, and its doubt, which is 1 if it is just unresolved.
 * A signed part has its own change in place of the logarithm's, in the scale of w. */
enum { FALL, RISE, DOUBT, REACH };

/* With less doubt than this, a cell's reach is so wide that w never meets it. */
#define NEARLY 0.1

typedef struct {
  const double* offset;  /* (part): for a complement, its room */
  const double* slopes;  /* (part, species) */
  const int* bounded;    /* (part) */
} Parts;

/* Part j of these densities. */
static inline double part_of(const Parts* parts, long j, const double* densities) {
  double sum = parts->offset[j];
  EACH(i, N) sum += parts->slopes[j * N + i] * densities[i];
  return sum;
}

/* The change of the densities that adds a unit to part j. What shares a complement with that part gives way in
 * proportion to its `amounts` (part), so that nothing which is absent is taken. */
static inline void direction(const Parts* parts, long j, const double* amounts, double* out) {
  EACH(i, N) out[i] = i == j;
  for (long k = N; k < PARTS; ++k) {
    const double room = parts->offset[k], *slopes = parts->slopes + k * N;
    const double taken = j < N ? -slopes[j] / room : (j == k) / room;
    double all = amounts[k] / room;
    EACH(i, N) all -= slopes[i] / room * amounts[i];
    if (taken && all > 0) EACH(i, N) if (slopes[i]) out[i] -= taken * amounts[i] / all;
  }
}
