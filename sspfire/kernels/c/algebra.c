/* Loops over whole states that know no equation. They are not BLAS calls because BLAS may round a member
   differently by its place in the array. */
#include "layout.h"

/* result is [minimum or maximum or mass][block and variable][lane]. Cells of volume zero are padding. For DG1, `nodes` holds the
   weights of the corners' offsets at each degree of freedom. */
void measure(int64_t blocks, int64_t corners, int64_t slot_packs, int64_t packs, const double *state,
             const double *volume, const double *nodes, double *result) {
  for (int64_t block = 0; block < blocks; block++) {
    const double *means = state + block * (1 + corners) * slot_packs * WIDTH;
    vec low = all(INFINITY), high = all(-INFINITY), mass = all(0), lost = all(0);
    for (int64_t first = 0; first < packs; first += 64) {
      vec part = all(0);
      for (int64_t i = first; i < first + 64 && i < packs; i++) {
        vec size = shared_pack(volume, i), mean = pack(means, i), below = mean, above = mean;
        for (int64_t node = 0; node < corners; node++) {
          vec offset = all(0);
          for (int64_t v = 0; v < corners; v++)
            offset = mul_add(all(nodes[node * corners + v]), pack(means, (1 + v) * slot_packs + i), offset);
          below = least(below, mean + offset);
          above = most(above, mean + offset);
        }
        low = least(low, if_positive(size, below, all(INFINITY)));
        high = most(high, if_positive(size, above, all(-INFINITY)));
        part += if_positive(size, size * mean + 0 * above, all(0)); /* the product passes on NaN and infinity */
      }
      vec corrected = part - lost, sum = mass + corrected; /* Kahan's summation */
      lost = (sum - mass) - corrected;
      mass = sum;
    }
    for (int k = WIDTH - 1; k >= LANES; k--) /* the cells of one member */
      low[0] = fmin(low[0], low[k]), high[0] = fmax(high[0], high[k]), mass[0] += mass[k];
    const vec found[3] = {low, high, mass};
    EACH(row, 3) memcpy(result + (row * blocks + block) * LANES, found + row, LANES * sizeof(double));
  }
}

/* out[block][face][lane] = sum over modes of fields[face / WIDTH][mode][face % WIDTH] * dS[mode][member] */
void sum_modes(int64_t blocks, int64_t faces, int64_t modes, const double *fields, const double *dS, double *out) {
  for (int64_t group = 0; group < faces / WIDTH; group++) {
    const double *field = fields + group * modes * WIDTH;
    for (int64_t first = 0; first < blocks; first += 2) { /* one block has too few sums to keep the processor busy */
      const int64_t block[2] = {first, first + 1 < blocks ? first + 1 : first};
      vec sum[2][LANES] = {0};
      for (int64_t mode = 0; mode < modes; mode++) {
        __builtin_prefetch(field + (modes + mode) * WIDTH);
        EACH(b, 2) {
          vec amount = of_members(dS, mode * blocks + block[b]);
          EACH(k, LANES) sum[b][k] = mul_add(shared_pack(field + mode * WIDTH, k), amount, sum[b][k]);
        }
      }
      EACH(b, 2) EACH(k, LANES) set_pack(out, block[b] * (faces / PACK) + group * LANES + k, sum[b][k]);
    }
  }
}
