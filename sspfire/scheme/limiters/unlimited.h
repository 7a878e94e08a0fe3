#include "plane.h"

#if COMPONENTS == 1
INLINE void reconstruct(const Work *w) {
  FOR_EACH(w, sloped, i) {
    const Neighbours around = neighbours_of(w, i);
    EACH(f, FACES) set_pack(scratch(w, OFFSETS + f), i, plane(&around, TO_FACES + f * FACES));
  }
}
#else
INLINE void limit_tile(const Work *w, double *state) {}
#endif

INLINE void widen(const Work *w, int i, vec *low, vec *high) {}
