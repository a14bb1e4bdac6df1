/* How calls.c sees a C routine of the package. native.py appends a Routine to a library for each that it exports. */

/* One argument. */
typedef union {
  long as_long;
  double as_double;
  void* as_pointer;
} Word;

/* `entry` calls the routine with the arguments in an array of words. `kinds` has a letter for each argument:
 *
 *   l  a long
 *   r  a double
 *   d  an array of doubles
 *   i  an array of ints
 *   p  an array of any type, or an address
 *   *  as the last letter only: a list of pointers to all further arguments, which are arrays of doubles
 */
typedef struct {
  long (*entry)(const Word*);
  const char* kinds;
  const char* name;
} Routine;
