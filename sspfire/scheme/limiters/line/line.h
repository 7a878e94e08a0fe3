/* A line limiter, from its line_phi(r). One that can do without the ratio gives line_offset() itself. */
#include "plane.h"

#ifndef HAS_LINE_OFFSET
/* Where `ahead` is zero the ratio is meaningless, and the offset zero. */
INLINE vec line_offset(vec behind, vec ahead) { return line_phi(clamp(quotient(behind, ahead), all(-100), all(100))) * ahead / 2; }
#endif

#if BY_ROWS && IS_UPWIND
/* Only the upwind trace counts, so it alone is found, as each face is crossed. */
#define UPWINDS_ITSELF
INLINE void reconstruct(const Work *w) {}

/* The trace at a north or west face, less the mean behind the face, and the mean beyond the face less the trace. */
INLINE void upwind_trace(const Work *w, int i, int f, vec speed, vec *from_here, vec *to_there) {
  const double *means = scratch(w, MEANS);
  vec mean = pack(means, i), other = at(w, means, neighbour(w, i, f));
  HOLD(mean), HOLD(other);
  vec ahead = other - mean, before = mean - at(w, means, neighbour(w, i, f - 2)), after = at(w, means, second_neighbour(w, i, f)) - other;
  vec offset = line_offset(if_minus(speed, after, before), ahead), rest = ahead - offset;
  *from_here = if_minus(speed, rest, offset);
  *to_there = if_minus(speed, offset, rest);
}
#else
INLINE void reconstruct(const Work *w) {
  FOR_EACH(w, sloped, i) {
    const Star star = star_of(w, i);
    EACH(f, FACES) set_pack(scratch(w, OFFSETS + f), i, line_offset(-star.ahead[(f + 2) % FACES], star.ahead[f]));
  }
}
#endif

INLINE void widen(const Work *w, int i, int f, vec *low, vec *high) {}
