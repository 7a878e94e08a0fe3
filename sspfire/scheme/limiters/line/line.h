/* A line limiter, from its line_phi(r). One that can do without the ratio gives line_offset() itself. */
#include "face_flux.h"
#include "plane.h"

#ifndef HAS_LINE_OFFSET
/* Where `ahead` is zero the ratio is meaningless, and the offset zero. */
INLINE vec line_offset(vec behind, vec ahead) { return line_phi(clamp(quotient(behind, ahead), all(-100), all(100))) * ahead / 2; }
#endif

INLINE void find_all_offsets(const Work *w) {
  FOR_EACH(w, sloped, i) {
    const Neighbours around = neighbours_of(w, i);
    EACH(f, FACES) set_pack(scratch(w, OFFSETS + f), i, line_offset(-around.jump[(f + FACES / 2) % FACES], around.jump[f]));
  }
}

#if BY_ROWS && IS_UPWIND
/* Only the upwind trace counts, so it alone is found, as each face is crossed. But a coupling reads both traces. */
#define UPWINDS_ITSELF
INLINE void reconstruct(const Work *w) {
  EACH(k, COUPLINGS) if (variable(w) == coupling_origin[k]) find_all_offsets(w);
}

/* At a north or west face. */
INLINE void upwind_outflows(const Work *w, int i, int f, const Face *face, vec *leaves_here, vec *leaves_there) {
  const double *means = scratch(w, MEANS);
  const vec c = speed(face);
  vec mean = pack(means, i), other = at(w, means, neighbour(w, i, f));
  HOLD(mean), HOLD(other);
  vec ahead = other - mean, before = mean - at(w, means, neighbour(w, i, f - 2)), after = at(w, means, second_neighbour(w, i, f)) - other;
  vec offset = line_offset(if_minus(c, after, before), ahead), rest = ahead - offset;
  *leaves_here = c * if_minus(c, rest, offset);
  *leaves_there = c * if_minus(c, offset, rest);
}
#else
INLINE void reconstruct(const Work *w) { find_all_offsets(w); }
#endif

INLINE void widen(const Work *w, int i, vec *low, vec *high) {}
