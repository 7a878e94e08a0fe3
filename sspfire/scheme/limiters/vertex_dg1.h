#include "plane.h"

INLINE void free_on_boundary(const Work *w, int i, int corner, vec *low, vec *high) {
  vec on_boundary = shared_pack(geometry(w, i), ON_BOUNDARY + corner);
  if (!any_less(all(0), on_boundary)) return;
  *low = if_positive(on_boundary, least(bounds(w)->low, pack(scratch(w, MEANS), i)), *low);
  *high = if_positive(on_boundary, most(bounds(w)->high, pack(scratch(w, MEANS), i)), *high);
}

INLINE void limit_tile(const Work *w, double *state) {
  find_vertex_ranges(w);
  FOR_EACH(w, inner, i) {
    vec mean = pack(scratch(w, MEANS), i), factor = all(1), offset[CORNERS], low, high, size = all(0);
    EACH(v, CORNERS) {
      offset[v] = get(w, i, OFFSET + v, state);
      size = most(size, magnitude(offset[v]));
    }
    EACH(v, CORNERS) {
      corner_range(w, i, v, &low, &high);
      vec rounding = clamp(ROUNDED_RANGE * (high - low), ROUNDED_ZERO * size, MOST_ROUNDED_ZERO * size);
      offset[v] = if_less(magnitude(offset[v]), rounding, all(0), offset[v]);
      free_on_boundary(w, i, v, &low, &high);
      factor = keep_within(factor, mean, offset[v], low, high);
    }
    EACH(v, CORNERS) set(w, i, OFFSET + v, state, factor * offset[v]);
  }
}

INLINE void widen(const Work *w, int i, vec *low, vec *high) {
  EACH(corner, CORNERS) {
    vec further_low, further_high;
    vertex_range(w, vertex_at(w, i, corner), &further_low, &further_high);
    free_on_boundary(w, i, corner, &further_low, &further_high);
    *low = least(*low, further_low), *high = most(*high, further_high);
  }
}
