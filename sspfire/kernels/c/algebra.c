/* Loops over whole states that know no equation. They are not BLAS calls because BLAS may round a member
   differently by its place in the array. */
#include "passage.h"

/* result is [minimum, maximum, mass or mass of the magnitude][block and variable][lane]. Cells of volume zero are padding.
   For DG1, `nodes` holds the weights of the corners' offsets at each degree of freedom. */
void measure(int64_t blocks, int64_t corners, int64_t slot_packs, int64_t packs, const double *state,
             const double *volume, const double *nodes, double *result) {
  for (int64_t block = 0; block < blocks; block++) {
    const double *means = state + block * (1 + corners) * slot_packs * WIDTH;
    vec low = all(INFINITY), high = all(-INFINITY), mass = all(0), lost = all(0), unsigned_mass = all(0);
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
        unsigned_mass += if_positive(size, size * magnitude(mean), all(0));
      }
      vec corrected = part - lost, sum = mass + corrected; /* Kahan's summation */
      lost = (sum - mass) - corrected;
      mass = sum;
    }
    for (int k = WIDTH - 1; k >= LANES; k--) /* the cells of one member */
      low[0] = fmin(low[0], low[k]), high[0] = fmax(high[0], high[k]), mass[0] += mass[k], unsigned_mass[0] += unsigned_mass[k];
    const vec found[4] = {low, high, mass, unsigned_mass};
    EACH(row, 4) memcpy(result + (row * blocks + block) * LANES, found + row, LANES * sizeof(double));
  }
}

/* Extends the passage of whole states from `old` to `new`. The means of each block and variable are `packs` long and
   lie `stride` packs apart. `times` is [start or length][member]. */
void extend_passage(const Exposed *exposed, const double *old, const double *new, const double *times, int64_t blocks,
                    int64_t variables, int64_t stride, int64_t packs) {
  const unsigned mode = flush_subnormals();
  const Exposed e = *exposed;
  for (int64_t row = 0; row < blocks * variables; row++) {
    const vec start = of_members(times, row / variables), length = of_members(times, blocks + row / variables);
    for (int64_t i = row * stride; i < row * stride + packs; i++) extend_pack(&e, i, pack(old, i), pack(new, i), start, length);
  }
  restore_subnormals(mode);
}

/* Appends a `later` passage to an earlier one. `places` has each member's place in the later one, or -1 if it has none. */
void append_passage(const Exposed *earlier, const Exposed *later, int64_t blocks, int64_t variables, int64_t stride,
                    int64_t packs, const int64_t *places) {
  const int64_t block_size = variables * stride * WIDTH;
  const vec above = all(earlier->above);
  for (int64_t row = 0; row < blocks * variables; row++) {
    int64_t from[WIDTH]; /* where each lane of the row's first pack lies in the later passage */
    vec takes_part;
    EACH(k, WIDTH) {
      const int64_t place = places[row / variables * LANES + k % LANES], valid = place < 0 ? 0 : place;
      from[k] = valid / LANES * block_size + row % variables * stride * WIDTH + k / LANES * LANES + valid % LANES;
      takes_part[k] = place >= 0;
    }
    for (int64_t i = 0; i < packs && any_less(all(0), takes_part); i++) {
      const int64_t own = row * stride + i;
      const vec peak = pack(earlier->peak, own), dose = pack(earlier->dose, own);
      vec reached, added;
      EACH(k, WIDTH) reached[k] = later->peak[from[k] + i * WIDTH], added[k] = later->dose[from[k] + i * WIDTH];
      reached = if_positive(takes_part, reached, peak);
      set_pack(earlier->dose, own, if_positive(takes_part, dose + added, dose));
      set_pack(earlier->peak, own, most(reached, peak));
      if (any_less(above, reached))
        EACH(k, WIDTH) if (takes_part[k]) earlier->duration[own * WIDTH + k] += later->duration[from[k] + i * WIDTH];
      if (any_less(peak, reached))
        EACH(k, WIDTH) if (reached[k] > peak[k]) earlier->peak_time[own * WIDTH + k] = later->peak_time[from[k] + i * WIDTH];
      const vec arriving = if_less(above, peak, above, reached);
      if (RARELY(any_less(above, arriving)))
        EACH(k, WIDTH) if (arriving[k] > above[k]) earlier->arrival[own * WIDTH + k] = later->arrival[from[k] + i * WIDTH];
    }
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
