/* Calls of C routines that tape.py has recorded, with their arguments. */

/* A Routine's `entry`, followed by the words that calls.c made of the arguments. */
typedef struct {
  long (*entry)(const void* arguments);
  long arguments[];
} Call;

typedef struct {
  long count;
  const Call* const* calls;
} Tape;

/* Make the tape's calls again, in their order. */
static inline void replay(const Tape* tape) {
  for (long k = 0; k < tape->count; ++k) tape->calls[k]->entry(tape->calls[k]->arguments);
}
