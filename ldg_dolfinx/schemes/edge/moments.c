/* The stored moments of a cell as a function of w, and its inverse. moments.py has the equations, and
 * packs.h describes the packs.
 *
 * Vectors of a cell are (species, basis function), of length n. The entropy ties GROUP species to each
 * other, so matrices are (group, m, width), whose first m columns are square. The first basis function is
 * the constant. A lane that is done stands still, so no cell depends on the others in its pack.
 */
#include <math.h>
#include "../../physics/assembly/packs.h"
#include "parts.h"

enum { n = N * SIZE, m = GROUP * SIZE, WARM_ITERATIONS = 30, MOST_ITERATIONS = 100 };
#define LANEWISE(expression) ({ lanes all; EACH(l, LANES) all[l] = (expression); all; })
#define ROUGH(a) for (long a = 1; a < SIZE; ++a)

typedef struct {
  long pair_count;
  const double* numbers;     /* the constant basis function, STEEP, LARGEST_CHANGE, MARGIN, NEGLIGIBLE */
  const double* stress;      /* (basis function): its weight in the steepness of w */
  const lanes* factors;      /* (pack): its mass matrices are these multiples of the identity, unless it has a slot */
  const int* slots;          /* (pack): its entry in `masses`, or −1 */
  const lanes* masses;       /* (slot, a, b), with the medium's weight */
  const lanes* potential;    /* (pack, species, basis function) */
  const double* time;        /* the only setting that the kernel reads */
  const Parts* parts;
  const int* pairs;          /* (pair, 2): parts, or −1 */
  const double* per_room;    /* (pair) */
  const double* samples;     /* (basis function, SAMPLES): the basis where w is kept within its reach */
} Space;

/* What is known of a pack before w is: each part's mean and magnitude κ,
 * and the moments that u(w) and the relaxation must add up to. The kernel gives u
 * and u' at the points, times the weights. */
typedef struct {
  const Cells* c;
  const Kernel* kernel;
  const Space* s;
  const double* per_w; /* (species): one over the scale of w, or 0 for a field */
  const double* reaches; /* (cell, part, REACH) as in parts.h, or null */
  long index;
  double margin;         /* passing the reach by so much takes a force of κ */
  const int* cells;
  const lanes* V;
  lanes volume, means[PARTS], kappa[PARTS], present[PARTS], target[n], reach[PARTS][REACH];
} Pack;

/* Fill a pack's entries from P, which is `stored`, and from the admissible `means` (cell, part). */
static void prepare(Pack* p, const double* stored, const double* means) {
  const Space* s = p->s;
  const double c = s->numbers[0];
  const long slot = s->slots[p->index];
  const lanes* M = slot < 0 ? s->factors + p->index : s->masses + slot * SIZE * SIZE;
  lanes P[n];
  p->margin = s->numbers[3];
  p->V = s->potential + p->index * n, p->volume = M[0] / (c * c);
  gather(n, stored, p->cells, P), gather(PARTS, means, p->cells, p->means);
  if (p->reaches) gather(REACH * PARTS, p->reaches, p->cells, *p->reach);
  EACH(j, PARTS) {
    lanes square = p->means[j] * p->means[j];
    ROUGH(a) {
      lanes sum = {0};
      EACH(i, N) if (s->parts->slopes[j * N + i]) sum += c * s->parts->slopes[j * N + i] * P[i * SIZE + a];
      square += sum * sum;
    }
    p->kappa[j] = LANEWISE(sqrt(square[l]));
    /* Such a part has no peak, and no mass to fix its w between the points at which a confinement acts. */
    p->present[j] = LANEWISE(!s->parts->bounded[j] || p->means[j][l] > s->numbers[4] * p->kappa[j][l]);
  }
  EACH(i, N) {
    lanes level = p->means[i] / c, shift = {0};
    p->target[i * SIZE] = M[0] * level;
    if (slot < 0) {
      ROUGH(a) p->target[i * SIZE + a] = M[0] * P[i * SIZE + a];
      continue;
    }
    ROUGH(b) shift += M[b] * P[i * SIZE + b];
    level -= shift / M[0];
    ROUGH(a) {
      p->target[i * SIZE + a] = M[a] * level;
      ROUGH(b) p->target[i * SIZE + a] += M[a * SIZE + b] * P[i * SIZE + b];
    }
  }
}

/* For a function with the non-constant coefficients e: put into `force` what resists its steepness, and into `slopes`, if it
 * is given, the derivative in e. Both hold zeros. Return whether any lane is steep. */
static int steepness(const Space* s, const lanes* e, lanes* force, lanes (*slopes)[SIZE]) {
  const double steep = s->numbers[1];
  lanes unit[SIZE], square = {0};
  ROUGH(a) unit[a] = s->stress[a] * e[a], square += unit[a] * unit[a];
  const lanes beyond = WHERE(square > steep * steep, square, ALL(0));
  if (!any_of(1, &beyond)) return 0;
  const lanes length = LANEWISE(sqrt(square[l] > steep * steep ? square[l] : steep * steep));
  const lanes excess = length - steep, across = excess * excess / length;
  ROUGH(a) unit[a] /= length, force[a] = s->stress[a] * excess * excess * unit[a];
  if (slopes) ROUGH(a) ROUGH(b)
    slopes[a][b] = s->stress[a] * s->stress[b] * ((2 * excess - across) * unit[a] * unit[b] + (double)(a == b) * across);
  return 1;
}

/* Add the same for what resists its values beyond the reach of the `pair` of parts whose ratio's logarithm it is. */
static int confinement(const Pack* p, const int* pair, const lanes* e, lanes* force, lanes (*slopes)[SIZE]) {
  const lanes none[REACH] = {0}, *first = p->reach[pair[0]], *second = pair[1] < 0 ? none : p->reach[pair[1]];
  const lanes doubt = LANEWISE(fmax(first[DOUBT][l], second[DOUBT][l])) * p->present[pair[0]] * p->present[pair[pair[1] >= 0]];
  int any = 0, asked = 0;
  EACH(l, LANES) asked |= doubt[l] > NEARLY;
  if (!asked) return 0;
  /* As a cell becomes resolved its reach widens, and gradually, or a fast reaction would chatter. */
  const lanes more = LANEWISE(doubt[l] < 1 ? NEARLY * (1 / doubt[l] - 1) * (1 / doubt[l] - 1) : 0);
  const lanes down = first[FALL] + second[RISE] + more, up = first[RISE] + second[FALL] + more;
  EACH(q, SAMPLES) {
    lanes value = {0};
    double basis[SIZE];
    ROUGH(a) basis[a] = p->s->samples[a * SAMPLES + q], value += e[a] * basis[a];
    const lanes excess = LANEWISE(value[l] > up[l] ? value[l] - up[l] : value[l] < -down[l] ? value[l] + down[l] : 0);
    int some = 0;
    EACH(l, LANES) some |= excess[l] != 0;
    if (!some) continue;
    const lanes stiffness = LANEWISE(fabs(excess[l])) / (p->margin * p->margin);
    ROUGH(a) force[a] += stiffness * excess * basis[a];
    if (slopes) ROUGH(a) ROUGH(b) slopes[a][b] += 2 * stiffness * (basis[a] * basis[b]);
    any = 1;
  }
  return any;
}

/* Put the relaxation into R, and return whether any lane has one. If it is given, add its
 * derivative in W to `by_W`, a matrix of this `width`. */
static int relax(const Pack* p, const lanes* W, lanes* R, lanes* by_W, long width) {
  const Space* s = p->s;
  int any = 0;
  memset(R, 0, sizeof(lanes) * n);
#define SPECIES(side) EACH(side, 2) if (pair[side] >= 0 && pair[side] < N)
  EACH(k, s->pair_count) {
    const int* pair = s->pairs + 2 * k;
    lanes e[SIZE] = {0}, force[SIZE] = {0}, slopes[SIZE][SIZE];
    SPECIES(side) ROUGH(a) e[a] += (1 - 2 * side) * p->per_w[pair[side]] * (W[pair[side] * SIZE + a] - p->V[pair[side] * SIZE + a]);
    if (by_W) memset(slopes, 0, sizeof slopes);
    const int steep = s->parts->bounded[pair[0]] && steepness(s, e, force, by_W ? slopes : NULL);
    const int confined = p->reaches && confinement(p, pair, e, force, by_W ? slopes : NULL);
    if (!steep && !confined) continue;
    any = 1;
    lanes weight = s->per_room[k] * p->volume * p->kappa[pair[0]];
    if (pair[1] >= 0) weight *= p->kappa[pair[1]];
    SPECIES(side) ROUGH(a) {
      const long row = pair[side] * SIZE + a;
      const lanes factor = (1. - 2 * side) * weight;
      R[row] += factor * force[a];
      if (by_W) SPECIES(other) ROUGH(b)
        by_W[row * width + pair[other] % GROUP * SIZE + b] += (1 - 2 * other) * p->per_w[pair[other]] * factor * slopes[a][b];
    }
  }
  return any;
}

/* Fill the square part of H with the mass matrix weighted by u', which is (group, i, j, point).
 * Where no solvent is left, only the 1e-15 makes it regular. */
SIZED void weighted_mass(const Cells* c, lanes* du, lanes* H, long width, lanes* spare) {
  EACH(i, N) EACH(q, POINTS) du[(i * GROUP + i % GROUP) * POINTS + q] *= 1 + 1e-15;
  EACH(g, N / GROUP) mass(c, GROUP, du + g * GROUP * GROUP * POINTS, SET, (View){H + g * m * width, width, 1}, spare);
}

/* The product of a residual r and a `step` of W, in which each species that has bounds or a reach counts alike. */
static lanes along(const Pack* p, const lanes* r, const lanes* step) {
  lanes sum = {0};
  if (p->reaches) EACH(i, N) {
    const lanes counts = p->reach[i][DOUBT] + (double)p->s->parts->bounded[i];
    const lanes factor = LANEWISE(counts[l] > NEARLY && p->kappa[i][l] > 0 ? p->per_w[i] / p->kappa[i][l] : 0);
    EACH(a, SIZE) sum += factor * r[i * SIZE + a] * step[i * SIZE + a];
  }
  return sum;
}

/* Newton's method from W, in the lanes that are `open`. Those that reach round-off are closed. Return
 * whether all are. */
static int converge(const Pack* p, lanes* W, lanes* R, lanes* open, long most) {
  const Space* s = p->s;
  const double c = s->numbers[0];
  lanes *spare = p->c->work, *H = TAKE(n * (m + 1)), *w = TAKE(N * POINTS), *u = TAKE(N * POINTS);
  lanes *du = TAKE(N * GROUP * POINTS), r[n], stalled = {0}, step[n] = {0}, descent = {0};
  EACH(iteration, most) {
    at_points(p->c, N, W, w);
    evaluate(p->c, p->kernel, s->time, p->index, 1, 2, (lanes*[]){w, u, du});
    const int steep = relax(p, W, R, 0, 0);
    moments(p->c, N, u, r);
    lanes off = {0}, relaxed = {0};
    EACH(i, N) {
      /* Round-off in w changes u by u'·|w|. */
      lanes noise = {0}, level = c * magnitude(W[i * SIZE]);
      EACH(q, POINTS) noise += 4 * magnitude(u[i * POINTS + q]) + du[(i * GROUP + i % GROUP) * POINTS + q] * level;
      lanes forces = {0}; /* The confinement magnifies the round-off of w. */
      if (steep) ROUGH(a) forces += magnitude(R[i * SIZE + a]) / s->numbers[3];
      relaxed += forces;
      EACH(a, SIZE) {
        const lanes miss = r[i * SIZE + a] += R[i * SIZE + a] - p->target[i * SIZE + a];
        const lanes allowed = 2e-15 * c * (noise + (a ? 8. : 0.) * (p->volume * p->kappa[i] + forces));
        off = WHERE(magnitude(miss) <= allowed, off, ALL(1));
      }
    }
    *open *= off * (1 - stalled);
    const lanes busy = WHERE(magnitude(W[0]) < INFINITY, *open, ALL(0));
    if (!any_of(1, &busy)) break;
    /* The equations are a convex function's gradient. A step that ends on a far steeper slope than it began on has run
     * into the confinement. It is cut back, as far as if the slope grew with its cube. */
    const lanes slope = steep ? along(p, r, step) : ALL(0), back = WHERE(-slope > 2 * descent, *open, ALL(0));
    const lanes kept = any_of(1, &back) ? LANEWISE(back[l] ? fmax(fmin(cbrt(-descent[l] / slope[l]), 0.5), 0.1) : 1) : ALL(1);
    weighted_mass(p->c, du, H, m + 1, spare);
    if (steep) relax(p, W, R, H, m + 1);
    EACH(row, n) H[row * (m + 1) + m] = r[row];
    EACH(g, N / GROUP) solve(m, m + 1, H + g * m * (m + 1));
    lanes update[n];
    EACH(row, n) update[row] = H[row * (m + 1) + m];
    at_points(p->c, N, update, u);
    lanes change = {0}, fraction = ALL(1);
    EACH(i, N) {
      lanes moved = {0};
      EACH(q, POINTS) moved = larger(magnitude(u[i * POINTS + q]), moved);
      lanes level = {0}; /* A signed species may have outgrown its scale. */
      if (!s->parts->bounded[i]) EACH(a, SIZE) level += magnitude(W[i * SIZE + a]);
      moved *= p->per_w[i] / (1 + level * p->per_w[i]);
      change = larger(moved, change);
      if (s->parts->bounded[i]) fraction = WHERE(moved * fraction > s->numbers[2], s->numbers[2] / moved, fraction);
    }
    EACH(k, n) {
      const lanes undone = WHERE(back != 0, step[k], ALL(0));
      step[k] = WHERE(back != 0, kept * undone, WHERE(*open != 0, fraction * update[k], ALL(0)));
      W[k] += undone - step[k];
    }
    descent = WHERE(back != 0, descent * kept, magnitude(along(p, r, step)));
    /* A small update leaves its square, or round-off that no further one would lower. R must follow it, if there is one. */
    stalled = WHERE((back == 0) & (change < 1e-9), ALL(1), ALL(0));
    *open = WHERE((back == 0) & (relaxed == 0) & (change < 5e-8), ALL(0), *open);
    if (!any_of(1, open)) break;
  }
  return !any_of(1, open);
}

/* Whether the reach acts in any cell of a pack. */
static int is_doubtful(const Pack* p) {
  EACH(l, LANES) EACH(j, PARTS) if (p->reaches[(p->cells[l] * (long)PARTS + j) * REACH + DOUBT] > NEARLY) return 1;
  return 0;
}

/* For each cell, find the W that belongs to P (cell, species, basis function).
 * `means` is (cell, part) and `levels` (cell, species) holds their entropy variables. `near` is
 * a guess for W, and `guessed` has its levels.
 * With `reaches`, the guess must be the solution wherever those do not act. A cell without a solution gets NaN. */
void invert(const Cells* c, const Kernel* kernel, const Space* s, const double* per_w, const double* reaches,
            const double* P, const double* means, const double* levels, const double* near, const double* guessed,
            double* all_W) {
  Pack p = {c, kernel, s, per_w, reaches};
  for (; p.index < c->packs; ++p.index) {
    lanes W[n], R[n], level[N], before[N], open = ALL(1);
    p.cells = c->cells + p.index * LANES;
    if (reaches && !is_doubtful(&p)) {
      EACH(l, LANES) memcpy(all_W + p.cells[l] * (long)n, near + p.cells[l] * (long)n, sizeof(double) * n);
      continue;
    }
    prepare(&p, P, means);
    gather(n, near, p.cells, W), gather(N, levels, p.cells, level), gather(N, guessed, p.cells, before);
    EACH(i, N) W[i * SIZE] += (level[i] - before[i]) / s->numbers[0];
    if (!converge(&p, W, R, &open, reaches ? WARM_ITERATIONS : MOST_ITERATIONS)) {
      /* From a flat w, and through softer confinements, which show the points where the last one acts. */
      const lanes failed = open;
      EACH(l, LANES) if (open[l]) EACH(k, n) W[k][l] = p.V[k][l] + (k % SIZE ? 0 : level[k / SIZE][l] / s->numbers[0]);
      for (long softer = reaches ? 2 : 0; softer >= 0; --softer) {
        open = failed, p.margin = s->numbers[3] * pow(10, softer);
        converge(&p, W, R, &open, MOST_ITERATIONS);
      }
      EACH(l, LANES) if (open[l]) EACH(k, n) W[k][l] = NAN;
    }
    EACH(l, LANES) EACH(k, n) all_W[p.cells[l] * (long)n + k] = W[k][l];
  }
}
