/* A line limiter, from its line_phi(r). */
#include "plane.h"

/* Where `ahead` is zero the ratio is meaningless, and the offset zero. */
INLINE void reconstruct(const Work *w) {
  FOR_EACH(w, sloped, i) {
    const Star star = star_of(w, i);
    EACH(f, FACES) {
      vec r = clamp(-star.ahead[(f + 2) % FACES] / star.ahead[f], all(-100), all(100));
      set_pack(scratch(w, OFFSETS + f), i, line_phi(r) * star.ahead[f] / 2);
    }
  }
}

INLINE void widen(const Work *w, int i, int f, vec *low, vec *high) {}
