/* Vertical mixing and settling in each column. `exchanged` in scheme/terms/vertical.py is the NumPy twin. */
#include "simd.h"

#define TOGETHER 16 /* columns, so that the divisions of one need not wait for each other */

typedef double members __attribute__((vector_size(8 * LANES), aligned(8)));

typedef struct {
  int64_t layers, columns, stride; /* the last is the number of values from one block of members to the next */
  int64_t are_shared;              /* whether all members have the same rates */
  const int32_t *cell;             /* [layer][column] */
  const double *mixing, *falling, *rising; /* [block][layer][column][lane], or if shared [layer][column] */
  const double *volume, *change;   /* by cell: at the start of the step, and over it */
} Exchange;

INLINE members rate(const double *table, int64_t is_shared, int64_t i) {
  return is_shared ? table[i] - (members){0} : ((const members *)table)[i];
}

INLINE members at_least(members x, members floor) {
  const __typeof__(x < floor) is_below = x < floor;
  return (members)((is_below & (__typeof__(is_below))floor) | (~is_below & (__typeof__(is_below))x));
}

INLINE void in_columns(const Exchange *e, int64_t first, int count, int64_t table, members dt, members elapsed, members floor, members *q,
                       members *through_bed) {
  members known[e->layers][TOGETHER], share[e->layers][TOGETHER], inverse[e->layers][TOGETHER], rest[TOGETHER];
  for (int64_t k = 0; k < e->layers; k++)
    for (int c = 0; c < count; c++) {
      const int64_t i = k * e->columns + first + c, cell = e->cell[i], under = k ? e->cell[i - e->columns] : cell;
      if (first + c + TOGETHER < e->columns) fetch((const double *)(q + e->cell[i + TOGETHER]));
      const members mixing = dt * rate(e->mixing, e->are_shared, table + i);
      const members falling = dt * rate(e->falling, e->are_shared, table + i);
      const members rising = dt * rate(e->rising, e->are_shared, table + i);
      inverse[k][c] = 1 / (e->volume[cell] + elapsed * e->change[cell]);
      const members down = (mixing + falling) * inverse[k][c], up = (mixing - rising) * inverse[k - (k > 0)][c];
      const members upper = at_least(q[cell], floor), lower = at_least(q[under], floor);
      const members explicit = mixing * (upper - lower) + (falling * upper + rising * lower);
      const members excess = 1 + (k ? up * rest[c] : up), scale = 1 / (excess + down);
      known[k][c] = (k ? explicit + up * known[k - 1][c] : explicit) * scale;
      share[k][c] = down * scale;
      rest[c] = excess * scale;
    }
  for (int c = 0; c < count; c++) through_bed[first + c] = (members){0};
  for (int64_t k = e->layers; k--;)
    for (int c = 0; c < count; c++) {
      const members above = through_bed[first + c], below = known[k][c] + share[k][c] * above;
      q[e->cell[k * e->columns + first + c]] += (above - below) * inverse[k][c];
      through_bed[first + c] = below;
    }
}

/* Step one variable's means q[block][slot][lane]. dt, elapsed and floor are [block][lane], and through_bed [block][column][lane]. */
void exchange(const Exchange *exchange, int64_t blocks, const double *dt, const double *elapsed, const double *floor, double *q, double *through_bed) {
  const Exchange e = *exchange;
  const unsigned before = flush_subnormals();
  for (int64_t block = 0; block < blocks; block++, q += e.stride, through_bed += e.columns * LANES)
    for (int64_t first = 0; first < e.columns; first += TOGETHER) {
      const int count = e.columns - first < TOGETHER ? e.columns - first : TOGETHER;
      in_columns(&e, first, count, e.are_shared ? 0 : block * e.layers * e.columns, ((const members *)dt)[block],
                 ((const members *)elapsed)[block], ((const members *)floor)[block], (members *)q, (members *)through_bed);
    }
  restore_subnormals(before);
}
