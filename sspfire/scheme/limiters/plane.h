/* What limiters share. Each gives widen(), which takes in what its maximum principle allows beyond the face neighbours.
   For DG0, reconstruct() fills OFFSETS with trace - mean at each face. For DG1, limit_tile() limits a state in place. */
#include "cells.h"

/* Reduce `factor` until mean + factor * offset lies in [low, high]. A zero offset changes nothing. */
INLINE vec keep_within(vec factor, vec mean, vec offset, vec low, vec high) {
  return least(quotient(if_minus(offset, low, high) - mean, offset), factor);
}

/* A cell's mean, its face neighbours', their differences from it, and its row of geometry. */
typedef struct {
  vec mean, other[FACES], jump[FACES];
  const double *shape;
} Neighbours;

INLINE Neighbours neighbours_of(const Work *w, int i) {
  Neighbours around = {.mean = pack(scratch(w, MEANS), i), .shape = geometry(w, i)};
  HOLD(around.mean);
  EACH(f, FACES) {
    around.other[f] = at(w, scratch(w, MEANS), neighbour(w, i, f));
    HOLD(around.other[f]);
    around.jump[f] = around.other[f] - around.mean;
  }
  return around;
}

/* The least-squares plane at one point, less the mean. `weights` says where that point's row starts. */
INLINE vec plane(const Neighbours *around, int weights) {
  vec sum = shared_pack(around->shape, weights) * around->jump[0];
  EACH(g, FACES - 1) sum = mul_add(shared_pack(around->shape, weights + g + 1), around->jump[g + 1], sum);
  return sum;
}

#if TWO_OFFSETS
/* The same at a face of a rectangle, where only two weights are not zero. On a uniform torus they are known. */
INLINE vec plane_at_face(const Neighbours *around, int f) {
  if (IS_CENTRED) return (around->other[f] - around->other[f + 2]) / 4;
  vec front = shared_pack(around->shape, TO_FACES + f * FACES + f), back = shared_pack(around->shape, TO_FACES + f * FACES + f + 2);
  return mul_add(back, around->jump[f + 2], front * around->jump[f]);
}
#endif

INLINE void set_offsets(const Work *w, int i, vec factor, const vec offset[SIDES]) {
  EACH(f, SIDES) set_pack(scratch(w, OFFSETS + f), i, factor * offset[f]);
}

/* LOWS and HIGHS: the range of a cell's mean and its face neighbours'. With TWO_OFFSETS, those too, unlimited. */
INLINE void find_ranges(const Work *w) {
  FOR_EACH(w, ranged, i) {
    const Neighbours around = neighbours_of(w, i);
    vec low = around.mean, high = around.mean;
    EACH(f, FACES) low = least(low, around.other[f]), high = most(high, around.other[f]);
#if TWO_OFFSETS
    EACH(f, 2) set_pack(scratch(w, OFFSETS + f), i, plane_at_face(&around, f));
#endif
    set_pack(scratch(w, LOWS), i, low);
    set_pack(scratch(w, HIGHS), i, high);
  }
  FOR_WALLS(w, wall) scratch(w, LOWS)[wall->ghost] = scratch(w, HIGHS)[wall->ghost] = scratch(w, MEANS)[wall->ghost];
}
