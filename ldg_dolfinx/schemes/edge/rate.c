/* Summing the ledger of an evaluation to the rate of change dU/dt, for rate.py. */
#define EACH(i, count) for (long i = 0; i < (count); ++i)

/* Put the sum of some accounts of the `ledger` into `rate`, and clear them for the next evaluation.
 *
 * `accounts` lists `count` of them, and `signs` has their signs in the sum. The ledger is (account, cell, species,
 * basis function), and the rate has the shape of one account. `sums` (listed account, species) gets their first
 * moments, summed over the cells.
 */
void sum_accounts(long count, const int* accounts, const double* signs, long cells, long species, long basis_size,
                  double* restrict ledger, double* restrict rate, double* restrict sums) {
  const long length = cells * species * basis_size;
  EACH(k, count) {
    double* restrict account = ledger + accounts[k] * length;
    const double sign = signs[k];
    EACH(i, species) {
      double sum = 0;
      EACH(cell, cells) sum += account[(cell * species + i) * basis_size];
      sums[k * species + i] = sum;
    }
    if (k == 0) {
      EACH(e, length) {
        rate[e] = sign * account[e];
        account[e] = 0;
      }
    } else {
      EACH(e, length) {
        rate[e] += sign * account[e];
        account[e] = 0;
      }
    }
  }
}
