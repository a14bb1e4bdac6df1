/* The loops of mending.py. Moments are (cell, species, basis function), and all other arrays (cell, part). */
#include <math.h>
#include <string.h>
#include "parts.h"

/* Wealth counts so much less for each cell that it is further away. Nearly all of a debt then moves towards it. */
#define PER_CELL 0.01

typedef struct {
  long owned, size, facets;
  const Parts* parts;
  const double* constant;      /* the first basis function */
  const double* volumes;       /* (cell) */
  const double* averages;      /* (cell, basis function): the basis functions' means in a cell, with ghosts */
  const double* on_facets;     /* (facet, basis function): their means on a facet */
  const int* rough;            /* (species): whether its A has a jump or a pole */
  const int* neighbours;       /* (cell, facet): the cell itself on the boundary */
  const int* opposite;         /* (cell, facet): the same facet's number in the neighbour */
  const double* conductances;  /* (cell, facet, part): 0 where nothing may be borrowed */
  const double* slack;         /* (part): how far a mean may fall short */
} Cells;

#define CONDUCTANCE(facet, j) c->conductances[(cell * c->facets + (facet)) * PARTS + (j)]
#define NEIGHBOUR(facet) c->neighbours[cell * c->facets + (facet)]

static int is_in_debt(const Cells* c, long j, double mean) { return c->parts->bounded[j] && mean < -c->slack[j]; }

/* Fill the owned cells' `means` of each part and their `wealth`, and return how many means are in debt.
 * Wealth is the square of a mean above the slack, so that round-off does not decide who lends. If it is given, the wealth
 * `around` a cell counts too. */
long survey(const Cells* c, const double* U, const double* around, double* means, double* wealth) {
  long debts = 0;
  EACH(cell, c->owned) {
    double densities[N];
    EACH(i, N) densities[i] = U[(cell * N + i) * c->size] / (*c->constant * c->volumes[cell]);
    EACH(j, PARTS) {
      const double mean = means[cell * PARTS + j] = part_of(c->parts, j, densities);
      double near = 0, all = 0;
      if (around && mean <= c->slack[j]) EACH(facet, c->facets)
        near += CONDUCTANCE(facet, j) * around[NEIGHBOUR(facet) * PARTS + j], all += CONDUCTANCE(facet, j);
      wealth[cell * PARTS + j] = (mean > c->slack[j] ? mean * mean : 0) + (all > 0 ? PER_CELL * near / all : 0);
      debts += is_in_debt(c, j, mean);
    }
  }
  return debts;
}

/* Add a `mass` of species i that enters a cell through a facet to the `moments`. Where A is rough it stays at the facet, as
 * any flux would, which keeps the moments that place a melting front. Elsewhere that would start wiggles. */
static void deposit(const Cells* c, long cell, long facet, long i, double mass, double* moments) {
  const double* shape = c->rough[i] ? c->on_facets + facet * c->size : c->averages + cell * c->size;
  EACH(a, c->size) moments[(cell * N + i) * c->size + a] += mass * shape[a];
}

/* Let each cell that is in debt borrow what it lacks. The `wealth` and the moments U have ghosts, and
 * `inflow` (species) gains what comes from the walls. */
void borrow(const Cells* c, const double* means, const double* wealth, double* U, double* inflow) {
  EACH(cell, c->owned) EACH(j, PARTS) if (is_in_debt(c, j, means[cell * PARTS + j])) {
    double offers[c->facets], all = 0;
    EACH(facet, c->facets) {
      const double of_wall = NEIGHBOUR(facet) == cell ? c->slack[j] * c->slack[j] : 0;
      all += offers[facet] = CONDUCTANCE(facet, j) * (wealth[NEIGHBOUR(facet) * PARTS + j] + of_wall);
    }
    EACH(facet, c->facets) if (offers[facet] > 0) {
      const double mass = -means[cell * PARTS + j] * c->volumes[cell] * (offers[facet] / all);
      double movable[PARTS], along[N];
      EACH(k, PARTS) movable[k] = CONDUCTANCE(facet, k) > 0 ? fmax(means[cell * PARTS + k], 0) : 0;
      direction(c->parts, j, movable, along);
      EACH(i, N) if (along[i]) {
        deposit(c, cell, facet, i, mass * along[i], U);
        if (NEIGHBOUR(facet) == cell) inflow[i] += mass * along[i];
        else deposit(c, NEIGHBOUR(facet), c->opposite[cell * c->facets + facet], i, -mass * along[i], U);
      }
    }
  }
}
