/* The stored moments of a cell as a function of w, and its inverse. moments.py has the equations.
 *
 * Vectors of a cell are (species, basis function), of length n, and matrices are n × n by rows.
 * The first basis function is the constant. Cells are taken one by one, as each needs its own
 * number of iterations.
 */
#include <math.h>
#include <string.h>

#define EACH(i, count) for (long i = 0; i < (count); ++i)
enum { n = N * SIZE, MOST_ITERATIONS = 60 };

typedef struct {
  long pair_count, field_count;
  const double* numbers;     /* the constant basis function, STEEP, LARGEST_CHANGE */
  const double* stress;      /* (basis function): its weight in the steepness of w */
  const double* table;       /* (basis function, point) */
  const double* weights;     /* (cell, point), of the quadrature */
  const double* mass;        /* (cell, a, b), with the medium's weight */
  const double* potential;   /* (cell, species, basis function) */
  const double* slopes;      /* (part, species): the derivative of the parts */
  const double* per_w;       /* (species): one over the scale of w, or 0 without bounds */
  const int* pairs;          /* (pair, 2): parts, or −1 */
  const double* per_room;    /* (pair) */
  /* The kernel gives u and u' at the points, times the weights. `fields` are its inputs in space. */
  void (*evaluate)(long cells, long points, const double* uniform, const void** arrays);
  const double* uniform;
  const double** fields;
  const long* field_sizes;
} Space;

/* What is known of a cell before w is: each part's magnitude κ and the non-constant coefficients
 * of its stored density, and the moments that u(w) and the relaxation must add up to. */
typedef struct {
  long index;
  double volume, kappa[PARTS], rough[PARTS][SIZE], target[n];
} Cell;

static void prepare(const Space* s, long index, const double* P, const double* means, Cell* cell) {
  const double c = s->numbers[0], *M = s->mass + index * SIZE * SIZE;
  cell->index = index, cell->volume = M[0] / (c * c);
  EACH(j, PARTS) {
    double square = means[j] * means[j];
    for (long a = 1; a < SIZE; ++a) {
      double sum = 0;
      EACH(i, N) sum += s->slopes[j * N + i] * P[i * SIZE + a];
      cell->rough[j][a] = c * sum, square += c * sum * c * sum;
    }
    cell->kappa[j] = sqrt(square);
  }
  EACH(i, N) EACH(a, SIZE) {
    double sum = M[a] * means[i] / c;
    if (a)
      for (long b = 1; b < SIZE; ++b) sum += (M[a * SIZE + b] - M[a] * M[b] / M[0]) * P[i * SIZE + b];
    cell->target[i * SIZE + a] = sum;
  }
}

/* A pair's non-constant coefficients of w, as a unit `direction` and a length, which is returned. */
static double steepness(const Space* s, const Cell* cell, const int* pair, const double* W, double* direction) {
  const double* V = s->potential + cell->index * n;
  double square = 0;
  for (long a = 1; a < SIZE; ++a) {
    double sum = 0;
    EACH(side, 2) if (pair[side] >= 0 && pair[side] < N) {
      const long at = pair[side] * SIZE + a;
      sum += (1 - 2 * side) * s->stress[a] * s->per_w[pair[side]] * (W[at] - V[at]);
    }
    direction[a] = sum, square += sum * sum;
  }
  const double length = sqrt(square);
  if (length > 0)
    for (long a = 1; a < SIZE; ++a) direction[a] /= length;
  return length;
}

/* Put the relaxation into R. Add its derivative in W to `by_W`, and in the parts' κ to `by_kappa`
 * (n × PARTS), where those are given. */
static void relax(const Space* s, const Cell* cell, const double* W, double* R, double* by_W, double* by_kappa) {
  memset(R, 0, sizeof(double) * n);
  EACH(k, s->pair_count) {
    const int* pair = s->pairs + 2 * k;
    double e[SIZE];
    const double length = steepness(s, cell, pair, W, e), excess = length - s->numbers[1];
    if (!(excess > 0)) continue;
    const double weight = s->per_room[k] * cell->volume * cell->kappa[pair[0]] *
                          (pair[1] < 0 ? 1 : cell->kappa[pair[1]]);
    const double across = excess * excess / length;
    EACH(side, 2) if (pair[side] >= 0 && pair[side] < N) for (long a = 1; a < SIZE; ++a) {
      const long row = pair[side] * SIZE + a;
      const double factor = (1 - 2 * side) * weight * s->stress[a], term = factor * excess * excess * e[a];
      R[row] += term;
      EACH(other, 2) if (pair[other] >= 0) {
        const long j = pair[other];
        if (by_kappa) by_kappa[row * PARTS + j] += term / cell->kappa[j];
        if (by_W && j < N)
          for (long b = 1; b < SIZE; ++b)
            by_W[row * n + j * SIZE + b] += factor * (1 - 2 * other) * s->stress[b] * s->per_w[j] *
                                            ((2 * excess - across) * e[a] * e[b] + (a == b) * across);
      }
    }
  }
}

/* The values of a polynomial for each species. */
static void at_points(const Space* s, const double* coefficients, double values[N][POINTS]) {
  memset(values, 0, sizeof(double) * N * POINTS);
  EACH(i, N) EACH(a, SIZE) EACH(p, POINTS) values[i][p] += coefficients[i * SIZE + a] * s->table[a * POINTS + p];
}

/* u and u' at the points, times the weights. */
static void densities(const Space* s, long index, const double* W, double u[N][POINTS], double du[N * N][POINTS]) {
  double w[N][POINTS];
  const void* arrays[4 + s->field_count];
  at_points(s, W, w);
  arrays[0] = s->weights + index * POINTS, arrays[1] = w;
  EACH(k, s->field_count) arrays[2 + k] = s->fields[k] + index * s->field_sizes[k] * POINTS;
  arrays[2 + s->field_count] = u, arrays[3 + s->field_count] = du;
  s->evaluate(1, POINTS, s->uniform, arrays);
}

/* H = the mass matrix weighted by u'. Where no solvent is left, only the 1e-15 makes it regular. */
static void weighted_mass(const Space* s, double du[N * N][POINTS], double* H) {
  EACH(i, N) EACH(j, N) EACH(a, SIZE) {
    double row[POINTS];
    EACH(p, POINTS) row[p] = du[i * N + j][p] * s->table[a * POINTS + p] * (1 + 1e-15 * (i == j));
    EACH(b, a + 1) {
      double sum = 0;
      EACH(p, POINTS) sum += row[p] * s->table[b * POINTS + p];
      H[(i * SIZE + a) * n + j * SIZE + b] = H[(i * SIZE + b) * n + j * SIZE + a] = sum;
    }
  }
}

/* Replace X (n × width) by H⁻¹X, and spoil H. H is positive definite, so there is no pivoting. */
static inline void solve(double* restrict H, const long width, double* restrict X) {
  EACH(k, n) {
    const double inverse = H[k * n + k] = 1 / H[k * n + k];
    for (long row = k + 1; row < n; ++row) {
      const double factor = H[row * n + k] * inverse;
      if (factor == 0) continue;
      for (long column = k + 1; column < n; ++column) H[row * n + column] -= factor * H[k * n + column];
      EACH(column, width) X[row * width + column] -= factor * X[k * width + column];
    }
  }
  for (long k = n - 1; k >= 0; --k) {
    for (long later = k + 1; later < n; ++later)
      EACH(column, width) X[k * width + column] -= H[k * n + later] * X[later * width + column];
    EACH(column, width) X[k * width + column] *= H[k * n + k];
  }
}

/* Newton's method for one cell, from W. Return whether it reached round-off. */
static int converge(const Space* s, const Cell* cell, double* W, double* R) {
  const double c = s->numbers[0];
  double u[N][POINTS], du[N * N][POINTS], H[n * n], r[n];
  EACH(iteration, MOST_ITERATIONS) {
    densities(s, cell->index, W, u, du);
    relax(s, cell, W, R, 0, 0);
    int done = 1;
    EACH(i, N) {
      /* Round-off in w changes u by u'·|w|. */
      double noise = 0;
      EACH(p, POINTS) noise += c * (4 * fabs(u[i][p]) + du[i * N + i][p] * c * fabs(W[i * SIZE]));
      EACH(a, SIZE) {
        double sum = R[i * SIZE + a] - cell->target[i * SIZE + a];
        EACH(p, POINTS) sum += u[i][p] * s->table[a * POINTS + p];
        r[i * SIZE + a] = sum;
        done &= fabs(sum) <= 2e-15 * (noise + (a ? 8 * c * cell->volume * cell->kappa[i] : 0));
      }
    }
    if (done) return 1;
    weighted_mass(s, du, H);
    relax(s, cell, W, R, H, 0);
    solve(H, 1, r);
    double change = 0;
    at_points(s, r, u);
    EACH(i, N) EACH(p, POINTS) change = fmax(change, fabs(u[i][p]) * s->per_w[i]);
    const double fraction = fmin(1, s->numbers[2] / change);
    EACH(k, n) W[k] -= fraction * r[k];
    if (!isfinite(W[0])) return 0;
    /* A small update leaves its square, or round-off that no further one would lower. */
    if (iteration > 12 && change < 1e-9) return 1;
  }
  return 0;
}

/* For each cell, find the W that belongs to P (cell, species, basis function), and its relaxation R.
 * `means` is (cell, part) and `levels` (cell, species) holds their entropy variables. On entry W is
 * a guess, and `guessed` has its levels. A cell without a solution gets NaN. */
void invert(const Space* s, long cells, const double* P, const double* means, const double* levels,
            const double* guessed, double* W, double* R) {
  Cell cell;
  for (long k = 0; k < cells; ++k, P += n, means += PARTS, levels += N, guessed += N, W += n, R += n) {
    prepare(s, k, P, means, &cell);
    EACH(i, N) W[i * SIZE] += (levels[i] - guessed[i]) / s->numbers[0];
    if (converge(s, &cell, W, R)) continue;
    memcpy(W, s->potential + k * n, sizeof(double) * n);
    EACH(i, N) W[i * SIZE] += levels[i] / s->numbers[0];
    if (!converge(s, &cell, W, R)) EACH(a, n) W[a] = NAN;
  }
}

/* The derivatives in P of W, for each cell, and of R, for each cell whose `slots` entry is not −1.
 * `mean_slopes` is (cell, part, species), the derivative of `means` in the stored means. */
void differentiate(const Space* s, long cells, const double* P, const double* means, const double* mean_slopes,
                   const double* W, const int* slots, double* dW, double* dR) {
  const double c = s->numbers[0];
  double u[N][POINTS], du[N * N][POINTS], H[n * n], by_W[n * n], by_kappa[n * PARTS], R[n];
  Cell cell;
  for (long k = 0; k < cells; ++k, P += n, means += PARTS, mean_slopes += PARTS * N, W += n, dW += n * n) {
    const double* M = s->mass + k * SIZE * SIZE;
    prepare(s, k, P, means, &cell);
    densities(s, k, W, u, du);
    weighted_mass(s, du, H);
    EACH(i, N) EACH(a, SIZE) EACH(j, N) EACH(b, SIZE) {
      const double through_mean = M[a] * M[b] / M[0];
      dW[(i * SIZE + a) * n + j * SIZE + b] =
          through_mean * mean_slopes[i * N + j] + (i == j && a && b ? M[a * SIZE + b] - through_mean : 0);
    }
    if (slots[k] < 0) {
      solve(H, n, dW);
      continue;
    }
    double* out = dR + (long)slots[k] * n * n;
    memset(by_W, 0, sizeof by_W), memset(by_kappa, 0, sizeof by_kappa), memset(out, 0, sizeof by_W);
    relax(s, &cell, W, R, by_W, by_kappa);
    EACH(part, PARTS) if (cell.kappa[part] > 0) EACH(j, N) EACH(b, SIZE) {
      const double of_mean = means[part] * mean_slopes[part * N + j] * c * M[b] / M[0];
      const double of_rest = b ? cell.rough[part][b] * c * s->slopes[part * N + j] : 0;
      EACH(row, n) out[row * n + j * SIZE + b] += by_kappa[row * PARTS + part] * ((of_mean + of_rest) / cell.kappa[part]);
    }
    EACH(a, n * n) H[a] += by_W[a], dW[a] -= out[a];
    solve(H, n, dW);
    EACH(row, n) EACH(l, n) EACH(column, n) out[row * n + column] += by_W[row * n + l] * dW[l * n + column];
  }
}
