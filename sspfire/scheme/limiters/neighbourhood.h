#include "plane.h"

/* On a grid the geometry is known, and opposite faces have opposite offsets, so only two are kept. The result is the
   same to the bit. find_ranges has left the unlimited offsets. */
INLINE void limit_on_grid(const Work *w, int i) {
  const link *next = neighbours(w, i);
  vec mean = pack(scratch(w, MEANS), i), near_low = pack(scratch(w, LOWS), i), near_high = pack(scratch(w, HIGHS), i);
  vec offset[2], factor = all(1);
  EACH(f, 2) {
    const link front = next[f], back = next[f + 2];
    offset[f] = pack(scratch(w, OFFSETS + f), i);
    vec high = most(near_high, if_minus(offset[f], at(w, scratch(w, HIGHS), back), at(w, scratch(w, HIGHS), front)));
    vec low = least(near_low, if_minus(offset[f], at(w, scratch(w, LOWS), front), at(w, scratch(w, LOWS), back)));
    factor = least(least(high - mean, mean - low) / magnitude(offset[f]), factor);
  }
  EACH(f, 2) set_pack(scratch(w, OFFSETS + f), i, factor * offset[f]);
}

INLINE void widen(const Work *w, int i, int f, vec *low, vec *high) {
  *low = least(*low, at(w, scratch(w, LOWS), neighbours(w, i)[f]));
  *high = most(*high, at(w, scratch(w, HIGHS), neighbours(w, i)[f]));
}

INLINE void limit_anywhere(const Work *w, int i) {
  const Star star = star_of(w, i);
  vec offset[FACES], factor = all(1);
  EACH(f, FACES) {
    vec low = pack(scratch(w, LOWS), i), high = pack(scratch(w, HIGHS), i);
    widen(w, i, f, &low, &high);
    offset[f] = plane(&star, TO_FACES + f * FACES);
    factor = keep_within(factor, star.mean, offset[f], low, high);
  }
  set_offsets(w, i, factor, offset);
}

INLINE void reconstruct(const Work *w) {
  find_ranges(w);
  FOR_EACH(w, sloped, i) IS_GRID ? limit_on_grid(w, i) : limit_anywhere(w, i);
}
