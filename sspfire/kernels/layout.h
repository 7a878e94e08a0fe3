/* A vector holds either LANES members of one cell, or one member of PACK cells. This file hides which.

   A state is [block of members][component][slot][lane]. "Pack i" of any array is its i-th vector. */
#include "simd.h"

#define PACK (WIDTH / LANES)

/* Where a vector starts in an array, or if its cells are not consecutive, ~(the place in `scattered` that lists them). */
typedef int32_t link;

INLINE vec pack(const double *values, int64_t i) { return load(values + i * WIDTH); }
INLINE void set_pack(double *values, int64_t i, vec x) { store(values + i * WIDTH, x); }

/* "Shared" values are the same for all members, and stored once. */
#if PACK == 1
INLINE vec shared_pack(const double *values, int64_t i) { return all(values[i]); }
INLINE vec follow(const double *values, link to, const int32_t *scattered) { return load(values + to); }
INLINE vec follow_shared(const double *values, link to, const int32_t *scattered) { return all(values[(uint32_t)to / LANES]); }
INLINE vec of_members(const double *values, int64_t block) { return pack(values, block); }
#else
INLINE vec shared_pack(const double *values, int64_t i) { return pack(values, i); }
INLINE vec follow(const double *values, link to, const int32_t *scattered) {
  if (!RARELY(to < 0)) return load(values + to);
  vec gathered;
  EACH(lane, WIDTH) gathered[lane] = values[scattered[~to + lane]];
  return gathered;
}
#define follow_shared follow
INLINE vec of_members(const double *values, int64_t block) { return all(values[block]); }
#endif

/* x + sum of weight * (term - x), at one pack. */
typedef struct {
  int64_t count;
  const double *weight;
  const double *const *state;
} Terms;

INLINE vec averaged_in(vec sum, vec x, double weight, vec term) { return mul_add(all(weight), term - x, sum); }

INLINE vec combined(vec x, Terms terms, int64_t i) {
  vec sum = x;
  for (int64_t k = 0; k < terms.count; k++) sum = averaged_in(sum, x, terms.weight[k], pack(terms.state[k], i));
  return sum;
}
