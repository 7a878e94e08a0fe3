#include "plane.h"

#define IS_END(f) (ENDS >> (f) & 1) /* a layer's top or bottom, which share a factor of their own */

/* In layers, the slope along the column and that along the layer each read their own neighbours alone. */
INLINE vec slope_to_face(const Neighbours *around, int f) {
  if (!ENDS) return plane(around, TO_FACES + f * FACES);
  vec sum = -all(0);
  EACH(g, FACES) if (IS_END(g) == IS_END(f)) sum = mul_add(shared_pack(around->shape, TO_FACES + f * FACES + g), around->jump[g], sum);
  return sum;
}

INLINE void widen_at_face(const Work *w, int i, int f, vec *low, vec *high) {
  *low = least(*low, at(w, scratch(w, LOWS), neighbour(w, i, f)));
  *high = most(*high, at(w, scratch(w, HIGHS), neighbour(w, i, f)));
}

INLINE void widen(const Work *w, int i, vec *low, vec *high) { EACH(f, FACES) widen_at_face(w, i, f, low, high); }

/* Reduce `factor` until the trace at a face is in range, and with TWO_OFFSETS the opposite one too. */
INLINE vec keep_face(vec factor, const Work *w, int i, int f, vec mean, vec offset, vec low, vec high) {
  if (!TWO_OFFSETS) {
    widen_at_face(w, i, f, &low, &high);
    return keep_within(factor, mean, offset, low, high);
  }
  const link front = neighbour(w, i, f), back = neighbour(w, i, f + 2);
  high = most(high, if_minus(offset, at(w, scratch(w, HIGHS), back), at(w, scratch(w, HIGHS), front)));
  low = least(low, if_minus(offset, at(w, scratch(w, LOWS), front), at(w, scratch(w, LOWS), back)));
  return least(quotient(least(high - mean, mean - low), magnitude(offset)), factor);
}

INLINE void reconstruct(const Work *w) {
  find_ranges(w);
  FOR_EACH(w, sloped, i) {
    const Neighbours around = neighbours_of(w, i);
    vec low = pack(scratch(w, LOWS), i), high = pack(scratch(w, HIGHS), i), offset[SIDES], factor[2] = {all(1), all(1)};
    HOLD(low), HOLD(high);
    EACH(f, SIDES) {
      offset[f] = TWO_OFFSETS ? pack(scratch(w, OFFSETS + f), i) : slope_to_face(&around, f);
      HOLD(offset[f]);
      factor[IS_END(f)] = keep_face(factor[IS_END(f)], w, i, f, around.mean, offset[f], low, high);
    }
    EACH(f, SIDES) set_pack(scratch(w, OFFSETS + f), i, factor[IS_END(f)] * offset[f]);
  }
}
