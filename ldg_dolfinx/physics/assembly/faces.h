/* The interior faces that a rank owns, as mesh/spaces/faces.py lays them out.
 *
 * The including file defines SIZE, the number of basis functions, and POINTS, that of a face's quadrature points.
 */
#define EACH(i, count) for (long i = 0; i < (count); ++i)

typedef struct {
  long count;
  const int* cells;       /* (face, side) */
  const int* views;       /* (face, side): in which of a few ways that cell sees the face */
  const double* tables;   /* (view, basis function, point): the cell's basis on the face */
  const double* weights;  /* (face, point) */
} Faces;

/* The table and the cell of one side. Both read two local variables: the Faces `f`, and the number of the `face`. */
#define TABLE(side) (f->tables + f->views[2 * face + (side)] * SIZE * POINTS)
#define CELL(side) ((long)f->cells[2 * face + (side)])
