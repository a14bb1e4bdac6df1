/* The stored moments of a cell as a function of w, and its inverse. moments.py has the equations, and
 * packs.h describes the packs.
 *
 * Vectors of a cell are (species, basis function), of length n. The entropy ties GROUP species to each
 * other, so matrices are (group, m, width), whose first m columns are square. The first basis function is
 * the constant. A lane that is done stands still, so no cell depends on the others in its pack.
 */
#include <math.h>
#include "../terms/packs.h"
#include "parts.h"

enum { n = N * SIZE, m = GROUP * SIZE, WARM_ITERATIONS = 30, MOST_ITERATIONS = 100 };
#define LANEWISE(expression) ({ lanes all; EACH(l, LANES) all[l] = (expression); all; })
#define ROUGH(a) for (long a = 1; a < SIZE; ++a)

typedef struct {
  long pair_count;
  const double* numbers;     /* the constant basis function, STEEP, LARGEST_CHANGE, MARGIN, NEGLIGIBLE */
  const double* stress;      /* (basis function): its weight in the steepness of w */
  const lanes* mass;         /* (pack, a, b), with the medium's weight */
  const lanes* potential;    /* (pack, species, basis function) */
  const double* time;        /* the only setting that the kernel reads */
  const Parts* parts;
  const int* pairs;          /* (pair, 2): parts, or −1 */
  const double* per_room;    /* (pair) */
  const double* samples;     /* (basis function, SAMPLES): the basis where w is kept within its reach */
} Space;

/* What is known of a pack before w is: each part's mean, magnitude κ and the non-constant coefficients
 * of its stored density, and the moments that u(w) and the relaxation must add up to. The kernel gives u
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
  const lanes *M, *V;
  lanes volume, means[PARTS], kappa[PARTS], present[PARTS], rough[PARTS][SIZE], target[n], reach[PARTS][REACH];
} Pack;

/* Fill a pack's entries from P, which is `stored`, and from the admissible `means` (cell, part). */
static void prepare(Pack* p, const double* stored, const double* means) {
  const Space* s = p->s;
  const double c = s->numbers[0];
  const lanes* M = p->M = s->mass + p->index * SIZE * SIZE;
  lanes P[n];
  p->margin = s->numbers[3];
  p->V = s->potential + p->index * n, p->cells = p->c->cells + p->index * LANES, p->volume = M[0] / (c * c);
  gather(n, stored, p->cells, P), gather(PARTS, means, p->cells, p->means);
  if (p->reaches) gather(REACH * PARTS, p->reaches, p->cells, *p->reach);
  EACH(j, PARTS) {
    lanes square = p->means[j] * p->means[j];
    ROUGH(a) {
      lanes sum = {0};
      EACH(i, N) if (s->parts->slopes[j * N + i]) sum += c * s->parts->slopes[j * N + i] * P[i * SIZE + a];
      p->rough[j][a] = sum, square += sum * sum;
    }
    p->kappa[j] = LANEWISE(sqrt(square[l]));
    /* Such a part has no peak, and no mass to fix its w between the points at which a confinement acts. */
    p->present[j] = LANEWISE(!s->parts->bounded[j] || p->means[j][l] > s->numbers[4] * p->kappa[j][l]);
  }
  EACH(i, N) {
    lanes level = p->means[i] / c, shift = {0};
    ROUGH(b) shift += M[b] * P[i * SIZE + b];
    p->target[i * SIZE] = M[0] * level, level -= shift / M[0];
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

/* Put the relaxation into R, and return whether any lane has one. Where those are given, add its
 * derivative in W to `by_W`, a matrix of this `width`, and that in the parts' κ to `by_kappa` (n, PARTS). */
static int relax(const Pack* p, const lanes* W, lanes* R, lanes* by_W, long width, lanes* by_kappa) {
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
      const lanes factor = (1. - 2 * side) * weight, term = factor * force[a];
      R[row] += term;
      if (by_kappa) EACH(other, 2) if (pair[other] >= 0)
        by_kappa[row * PARTS + pair[other]] += LANEWISE(term[l] ? term[l] / p->kappa[pair[other]][l] : 0);
      if (by_W) SPECIES(other) ROUGH(b)
        by_W[row * width + pair[other] % GROUP * SIZE + b] += (1 - 2 * other) * p->per_w[pair[other]] * factor * slopes[a][b];
    }
  }
  return any;
}

/* Fill the square part of H with the mass matrix weighted by u', which is (group, i, j, point).
 * Where no solvent is left, only the 1e-15 makes it regular. */
SIZED void weighted_mass(const Cells* c, lanes* du, lanes* H, long width, lanes* unused) {
  EACH(i, N) EACH(q, POINTS) du[(i * GROUP + i % GROUP) * POINTS + q] *= 1 + 1e-15;
  EACH(g, N / GROUP) mass(c, GROUP, du + g * GROUP * GROUP * POINTS, SET, (View){H + g * m * width, width, 1}, unused);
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
  lanes *unused = p->c->work, *H = TAKE(n * (m + 1)), *w = TAKE(N * POINTS), *u = TAKE(N * POINTS);
  lanes *du = TAKE(N * GROUP * POINTS), r[n], stalled = {0}, step[n] = {0}, descent = {0};
  EACH(iteration, most) {
    at_points(p->c, N, W, w);
    evaluate(p->c, p->kernel, s->time, p->index, 1, 2, (lanes*[]){w, u, du});
    const int steep = relax(p, W, R, 0, 0, 0);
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
    weighted_mass(p->c, du, H, m + 1, unused);
    if (steep) relax(p, W, R, H, m + 1, 0);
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

/* For each cell, find the W that belongs to P (cell, species, basis function), and its relaxation R.
 * `means` is (cell, part) and `levels` (cell, species) holds their entropy variables. `near` is
 * a guess for W, and `guessed` has its levels. If they are given, it is the solution for `known_P`, with `known_R`.
 * A cell without a solution gets NaN. */
void invert(const Cells* c, const Kernel* kernel, const Space* s, const double* per_w, const double* reaches,
            const double* P, const double* means, const double* levels, const double* near, const double* guessed,
            const double* known_P, const double* known_R, double* all_W, double* all_R) {
  Pack p = {c, kernel, s, per_w, reaches};
  for (; p.index < c->packs; ++p.index) {
    lanes W[n], R[n], level[N], before[N], open = ALL(1);
    int same = known_P != NULL;
#define ROW(array) (array + c->cells[p.index * LANES + l] * (long)n)
    EACH(l, LANES) same = same && !memcmp(ROW(P), ROW(known_P), sizeof(double) * n);
    if (same) EACH(l, LANES) EACH(k, n) ROW(all_W)[k] = ROW(near)[k], ROW(all_R)[k] = ROW(known_R)[k];
    if (same) continue;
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
    EACH(l, LANES) EACH(k, n) ROW(all_W)[k] = W[k][l], ROW(all_R)[k] = R[k][l];
  }
}

/* In so many `packs`, the derivatives in P of W, and of R for each cell whose `slots` entry is not −1. Both are
 * (cell, n, n), and their zeros between the groups are not written. `mean_slopes` is (cell, part, species), the derivative of `means` in the stored means. */
void differentiate(const Cells* c, const Kernel* kernel, const Space* s, const double* per_w, const double* reaches,
                   long count, const int* packs, const double* P, const double* means, const double* mean_slopes,
                   const double* all_W, const int* slots, double* dW, double* dR) {
  const double constant = s->numbers[0];
  lanes *unused = c->work, *H = TAKE(2 * n * m), *by_W = TAKE(n * m), *out = TAKE(n * m), *by_kappa = TAKE(n * PARTS);
  lanes *w = TAKE(N * POINTS), *u = TAKE(N * POINTS), *du = TAKE(N * GROUP * POINTS), *slopes = TAKE(PARTS * N);
  Pack p = {c, kernel, s, per_w, reaches};
#define SIDE(row, column) H[((row) * 2 + 1) * m + (column)]
  EACH(listed, count) {
    lanes W[n], R[n], weights[SIZE];
    p.index = packs[listed];
    prepare(&p, P, means);
    gather(n, all_W, p.cells, W), gather(PARTS * N, mean_slopes, p.cells, slopes);
    at_points(c, N, W, w);
    evaluate(c, kernel, s->time, p.index, 1, 2, (lanes*[]){w, u, du});
    weighted_mass(c, du, H, 2 * m, unused);
    EACH(b, SIZE) weights[b] = p.M[b] / p.M[0];
    EACH(i, N) EACH(a, SIZE) EACH(k, GROUP) EACH(b, SIZE) {
      const long j = i - i % GROUP + k;
      const lanes through_mean = p.M[a] * weights[b];
      SIDE(i * SIZE + a, k * SIZE + b) = through_mean * slopes[i * N + j];
      if (i == j && a && b) SIDE(i * SIZE + a, k * SIZE + b) += p.M[a * SIZE + b] - through_mean;
    }
    const int steep = relax(&p, W, R, 0, 0, 0);
    if (steep) {
      memset(by_W, 0, sizeof(lanes) * n * (2 * m + PARTS)); /* and the two arrays after it */
      relax(&p, W, R, by_W, m, by_kappa);
      EACH(part, PARTS) EACH(j, N) if (s->parts->slopes[part * N + j] || GROUP > 1) EACH(b, SIZE) {
        lanes of_kappa = p.means[part] * slopes[part * N + j] * constant * weights[b];
        if (b) of_kappa += p.rough[part][b] * constant * s->parts->slopes[part * N + j];
        of_kappa = LANEWISE(p.kappa[part][l] > 0 ? of_kappa[l] / p.kappa[part][l] : 0);
        for (long row = j / GROUP * m; row < (j / GROUP + 1) * m; ++row)
          out[row * m + j % GROUP * SIZE + b] += by_kappa[row * PARTS + part] * of_kappa;
      }
      EACH(row, n) EACH(k, m) H[row * 2 * m + k] += by_W[row * m + k], SIDE(row, k) -= out[row * m + k];
    }
    EACH(g, N / GROUP) {
      solve(m, 2 * m, H + 2 * g * m * m);
      if (steep)
        product(m, m, m, (View){by_W + g * m * m, m, 1}, (View){&SIDE(g * m, 0), 2 * m, 1}, ADD, (View){out + g * m * m, m, 1});
    }
    EACH(l, LANES) EACH(row, n) {
      const long cell = p.cells[l];
      EACH(k, m) dW[(cell * n + row) * n + row / m * m + k] = SIDE(row, k)[l];
      if (slots[cell] >= 0) EACH(k, m) dR[((long)slots[cell] * n + row) * n + row / m * m + k] = steep ? out[row * m + k][l] : 0;
    }
  }
}
