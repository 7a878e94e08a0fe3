#include "plane.h"

INLINE void reconstruct(const Work *w) {
  find_vertex_ranges(w);
  FOR_EACH(w, sloped, i) {
    const Neighbours around = neighbours_of(w, i);
    vec offset[FACES], factor = all(1), low, high;
    EACH(f, FACES) offset[f] = plane(&around, TO_FACES + f * FACES);
    EACH(corner, CORNERS) {
      corner_range(w, i, corner, &low, &high);
      factor = keep_within(factor, around.mean, plane(&around, TO_CORNERS + corner * FACES), low, high);
    }
    set_offsets(w, i, factor, offset);
  }
}

INLINE void widen(const Work *w, int i, vec *low, vec *high) {
  EACH(corner, CORNERS) {
    vec further_low, further_high;
    corner_range(w, i, corner, &further_low, &further_high);
    *low = least(*low, further_low), *high = most(*high, further_high);
  }
}
