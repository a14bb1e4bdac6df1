/* The interior faces that a rank owns. SIZE basis functions are tabulated at POINTS points of each. */
#define EACH(i, count) for (long i = 0; i < (count); ++i)

typedef struct {
  long count;
  const int* cells;       /* (face, side) */
  const int* views;       /* (face, side): which table */
  const double* tables;   /* (view, basis function, point) */
  const double* weights;  /* (face, point) */
} Faces;

/* For the `face` at hand of the Faces `f`. */
#define TABLE(side) (f->tables + f->views[2 * face + (side)] * SIZE * POINTS)
#define CELL(side) ((long)f->cells[2 * face + (side)])
