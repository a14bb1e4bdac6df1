/* The loops of mending.py: finding the cells whose means are negative, and letting them borrow what they lack.
 *
 * Such a cell is in debt. A neighbour lends in proportion to the conductance of their face and to its wealth, which
 * measures how much of the part lies in it or behind it.
 *
 * Moments are (cell, species, basis function). Means and wealth are (cell, part).
 */
#include <math.h>
#include "parts.h"

/* Wealth counts so much less for each cell that it is further away. Nearly all of a debt then moves towards it. */
#define WEALTH_DECAY 0.01

typedef struct {
  long owned_cells;
  long basis_size;
  long facets;                 /* of each cell */
  const Parts* parts;
  const double* constant;      /* the value of the first basis function */
  const double* volumes;       /* (owned cell): ∫ω */
  const double* cell_means;    /* (cell with ghosts, basis function): its mean in the cell */
  const double* facet_means;   /* (facet, basis function): its mean on the facet */
  const int* is_rough;         /* (species): whether its row of A has a jump or a pole */
  const int* neighbours;       /* (cell, facet): the cell across it, or the cell itself on the boundary */
  const int* opposite_facets;  /* (cell, facet): the same facet's number in the neighbour */
  const double* conductances;  /* (owned cell, facet, part): 0 where nothing may be borrowed */
  const double* slack;         /* (part): how far a mean may fall below 0 without being in debt */
} Lenders;

static inline double conductance(const Lenders* lenders, long cell, long facet, long j) {
  return lenders->conductances[(cell * lenders->facets + facet) * PARTS + j];
}

static inline long neighbour_across(const Lenders* lenders, long cell, long facet) {
  return lenders->neighbours[cell * lenders->facets + facet];
}

static int is_in_debt(const Lenders* lenders, long j, double mean) {
  return lenders->parts->bounded[j] && mean < -lenders->slack[j];
}

/* Return the `wealth` in part j that lies across a facet.
 *
 * A wall adds that of a mean at the slack, so it lends appreciably only if all cells nearby are empty.
 */
static inline double wealth_across(const Lenders* lenders, long cell, long facet, long j, const double* wealth) {
  const long neighbour = neighbour_across(lenders, cell, facet);
  return wealth[neighbour * PARTS + j] + (neighbour == cell ? lenders->slack[j] * lenders->slack[j] : 0);
}

/* Return what a cell's neighbours and walls pass on to it of their `wealth` in part j, weighted by the conductances. */
static inline double inherited_wealth(const Lenders* lenders, long cell, long j, const double* wealth) {
  double weighted_sum = 0;
  double total_conductance = 0;
  EACH(facet, lenders->facets) {
    weighted_sum += conductance(lenders, cell, facet, j) * wealth_across(lenders, cell, facet, j, wealth);
    total_conductance += conductance(lenders, cell, facet, j);
  }
  return total_conductance > 0 ? WEALTH_DECAY * weighted_sum / total_conductance : 0;
}

/* Fill the owned cells' `means` and `wealth` from the moments U, and return how many means are in debt.
 *
 * Wealth is the square of a mean that is above the slack, so that round-off does not decide who lends. Any other cell
 * inherits from the `earlier_wealth` of its neighbours, which has ghosts, unless that is null.
 */
long find_debts(const Lenders* lenders, const double* U, const double* earlier_wealth, double* means, double* wealth) {
  long debts = 0;
  EACH(cell, lenders->owned_cells) {
    double densities[N];
    EACH(i, N) densities[i] = U[(cell * N + i) * lenders->basis_size] / (*lenders->constant * lenders->volumes[cell]);
    EACH(j, PARTS) {
      const long entry = cell * PARTS + j;
      const double mean = part_of(lenders->parts, j, densities);
      means[entry] = mean;
      if (mean > lenders->slack[j]) {
        wealth[entry] = mean * mean;
      } else if (earlier_wealth && mean <= lenders->slack[j]) {  /* which a NaN is not */
        wealth[entry] = inherited_wealth(lenders, cell, j, earlier_wealth);
      } else {
        wealth[entry] = 0;
      }
      debts += is_in_debt(lenders, j, mean);
    }
  }
  return debts;
}

/* Put into `change` (species) the change of the densities that adds a unit to part j.
 *
 * What shares a complement with that part gives way in proportion to its `amounts` (part), so that nothing which is
 * absent is taken.
 */
static inline void find_unit_change(const Parts* parts, long j, const double* amounts, double* change) {
  EACH(i, N) change[i] = i == j;
  for (long complement = N; complement < PARTS; ++complement) {
    const double room = parts->offset[complement];
    const double* slopes = parts->slopes + complement * N;
    /* These two are shares of the room: what the new unit takes, and what all the amounts fill. */
    const double taken = j < N ? -slopes[j] / room : (j == complement) / room;
    double filled = amounts[complement] / room;
    EACH(i, N) filled -= slopes[i] / room * amounts[i];
    if (!(taken && filled > 0)) continue;
    EACH(i, N) {
      if (slopes[i]) change[i] -= taken * amounts[i] / filled;
    }
  }
}

/* Add a `mass` of species i that enters a cell through a facet to the moments U.
 *
 * Where A is rough it stays at the facet, as any flux would, which keeps the moments that place a melting front.
 * Elsewhere that would start wiggles, so it is spread evenly over the cell.
 */
static void deposit(const Lenders* lenders, long cell, long facet, long i, double mass, double* U) {
  const long size = lenders->basis_size;
  const double* shape = lenders->is_rough[i] ? lenders->facet_means + facet * size : lenders->cell_means + cell * size;
  EACH(a, size) U[(cell * N + i) * size + a] += mass * shape[a];
}

/* Move a `mass` of part j into a cell through a facet, from the neighbour or the wall. The arrays are `borrow`'s. */
static inline void transfer(const Lenders* lenders, long cell, long facet, long j, double mass, const double* means,
                            double* U, double* inflow) {
  double movable[PARTS];
  EACH(k, PARTS) movable[k] = conductance(lenders, cell, facet, k) > 0 ? fmax(means[cell * PARTS + k], 0) : 0;
  double change[N];
  find_unit_change(lenders->parts, j, movable, change);
  const long neighbour = neighbour_across(lenders, cell, facet);
  EACH(i, N) {
    if (!change[i]) continue;
    deposit(lenders, cell, facet, i, mass * change[i], U);
    if (neighbour == cell) {
      inflow[i] += mass * change[i];
    } else {
      deposit(lenders, neighbour, lenders->opposite_facets[cell * lenders->facets + facet], i, -mass * change[i], U);
    }
  }
}

/* Let each owned cell that is in debt borrow what it lacks.
 *
 * The `wealth` and the moments U have ghosts. `inflow` (species) gains what comes from the walls.
 */
void borrow(const Lenders* lenders, const double* means, const double* wealth, double* U, double* inflow) {
  EACH(cell, lenders->owned_cells) EACH(j, PARTS) {
    if (!is_in_debt(lenders, j, means[cell * PARTS + j])) continue;
    double offers[lenders->facets];
    double total_offer = 0;
    EACH(facet, lenders->facets) {
      offers[facet] = conductance(lenders, cell, facet, j) * wealth_across(lenders, cell, facet, j, wealth);
      total_offer += offers[facet];
    }
    EACH(facet, lenders->facets) {
      if (!(offers[facet] > 0)) continue;
      const double mass = -means[cell * PARTS + j] * lenders->volumes[cell] * (offers[facet] / total_offer);
      transfer(lenders, cell, facet, j, mass, means, U, inflow);
    }
  }
}
