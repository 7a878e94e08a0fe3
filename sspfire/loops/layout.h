/* A vector holds either LANES members of one cell, or one member of PACK cells. This file hides which.

   A state is [block of members][variable][component][slot][lane]. "Pack i" of any array is its i-th vector. */
#pragma once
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
