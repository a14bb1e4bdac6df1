/* From the ledger of an evaluation to the rate of change. */
#define EACH(i, count) for (long i = 0; i < (count); ++i)

/* Put the sum of so many `accounts` of the `ledger` (account, cell, species, a), with their `signs`, into `rate`, and
 * clear them. `sums` (listed account, species) gets their first moments, summed over the cells. */
void collect(long count, const int* accounts, const double* signs, long cells, long species, long size,
             double* restrict ledger, double* restrict rate, double* restrict sums) {
  const long length = cells * species * size;
  EACH(k, count) {
    double* restrict account = ledger + accounts[k] * length;
    const double sign = signs[k];
    EACH(i, species) {
      double sum = 0;
      EACH(cell, cells) sum += account[(cell * species + i) * size];
      sums[k * species + i] = sum;
    }
    if (k) EACH(e, length) rate[e] += sign * account[e], account[e] = 0;
    else EACH(e, length) rate[e] = sign * account[e], account[e] = 0;
  }
}
