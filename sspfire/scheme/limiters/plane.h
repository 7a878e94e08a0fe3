/* What limiters share. Each gives widen(), which takes in what its maximum principle allows beyond the face neighbours.
   For DG0, reconstruct() fills OFFSETS with trace - mean at each face. For DG1, limit_tile() limits a state in place. */
#include "cells.h"

/* Reduce `factor` until mean + factor * offset lies in [low, high]. A zero offset changes nothing. */
INLINE vec keep_within(vec factor, vec mean, vec offset, vec low, vec high) {
  return least(quotient(if_minus(offset, low, high) - mean, offset), factor);
}

/* A cell's mean, its face neighbours', their differences from it, and its row of geometry. */
typedef struct {
  vec mean, other[FACES], ahead[FACES];
  const double *shape;
} Star;

INLINE Star star_of(const Work *w, int i) {
  Star star = {.mean = pack(scratch(w, MEANS), i), .shape = geometry(w, i)};
  HOLD(star.mean);
  EACH(f, FACES) {
    star.other[f] = at(w, scratch(w, MEANS), neighbour(w, i, f));
    HOLD(star.other[f]);
    star.ahead[f] = star.other[f] - star.mean;
  }
  return star;
}

/* The least-squares plane at one point, less the mean. `weights` says where that point's row starts. */
INLINE vec plane(const Star *star, int weights) {
  vec sum = shared_pack(star->shape, weights) * star->ahead[0];
  EACH(g, FACES - 1) sum = mul_add(shared_pack(star->shape, weights + g + 1), star->ahead[g + 1], sum);
  return sum;
}

#if TWO_OFFSETS
/* The same at a face of a rectangle, where only two weights are not zero. On a uniform torus they are known. */
INLINE vec plane_at_face(const Star *star, int f) {
  if (IS_CENTRED) return (star->other[f] - star->other[f + 2]) / 4;
  vec front = shared_pack(star->shape, TO_FACES + f * FACES + f), back = shared_pack(star->shape, TO_FACES + f * FACES + f + 2);
  return mul_add(back, star->ahead[f + 2], front * star->ahead[f]);
}
#endif

INLINE void set_offsets(const Work *w, int i, vec factor, const vec offset[SIDES]) {
  EACH(f, SIDES) set_pack(scratch(w, OFFSETS + f), i, factor * offset[f]);
}

/* LOWS and HIGHS: the range of a cell's mean and its face neighbours'. With TWO_OFFSETS, those too, unlimited. */
INLINE void find_ranges(const Work *w) {
  FOR_EACH(w, ranged, i) {
    const Star star = star_of(w, i);
    vec low = star.mean, high = star.mean;
    EACH(f, FACES) low = least(low, star.other[f]), high = most(high, star.other[f]);
#if TWO_OFFSETS
    EACH(f, 2) set_pack(scratch(w, OFFSETS + f), i, plane_at_face(&star, f));
#endif
    set_pack(scratch(w, LOWS), i, low);
    set_pack(scratch(w, HIGHS), i, high);
  }
  FOR_WALLS(w, wall) scratch(w, LOWS)[wall->ghost] = scratch(w, HIGHS)[wall->ghost] = scratch(w, MEANS)[wall->ghost];
}
