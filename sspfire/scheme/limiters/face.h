#include "plane.h"

INLINE void reconstruct(const Work *w) {
  find_ranges(w);
  FOR_EACH(w, sloped, i) {
    const Neighbours around = neighbours_of(w, i);
    vec offset[FACES], factor = all(1);
    EACH(f, FACES) {
      vec is_boundary = shared_pack(around.shape, IS_BOUNDARY + f);
      vec low = if_positive(is_boundary, pack(scratch(w, LOWS), i), least(around.mean, around.other[f]));
      vec high = if_positive(is_boundary, pack(scratch(w, HIGHS), i), most(around.mean, around.other[f]));
      offset[f] = plane(&around, TO_FACES + f * FACES);
      factor = keep_within(factor, around.mean, offset[f], low, high);
    }
    set_offsets(w, i, factor, offset);
  }
}

INLINE void widen(const Work *w, int i, vec *low, vec *high) {}
