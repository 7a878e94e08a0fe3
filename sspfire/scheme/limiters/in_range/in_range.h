#include "face_flux.h"
#include "plane.h"

#ifdef IS_WHOLE
enum { LINES = FACES / 2 };

/* The fifth-order offsets at both ends of a line, as a part that they share and one that changes sign. */
INLINE void along_line(const Work *w, int i, const Neighbours *around, int f, vec *front, vec *back) {
  const double *means = scratch(w, MEANS);
  vec far_front = at(w, means, second_neighbour(w, i, f)), far_back = at(w, means, second_neighbour(w, i, f + LINES));
  HOLD(far_front), HOLD(far_back);
  const vec slope = mul_add(far_back - far_front, all(1.0 / 24), (around->other[f] - around->other[f + LINES]) * (1.0 / 3));
  const vec near = mul_add(around->mean, all(-2), around->other[f] + around->other[f + LINES]);
  const vec bend = mul_add(mul_add(around->mean, all(-2), far_front + far_back), all(-1.0 / 120), near * (7.0 / 60));
  *front = bend + slope, *back = bend - slope;
}
#endif

/* How far a trace may lie from its cell's mean. */
INLINE vec room_at(const Work *w, vec mean) { return most(least(mean - bounds(w)->low, bounds(w)->high - mean), all(0)); }

/* Without noise, each trace can be limited here, and is then upwinded like any other. */
INLINE void reconstruct(const Work *w) {
  FOR_EACH(w, sloped, i) {
    const Neighbours around = neighbours_of(w, i);
    vec offset[FACES];
#ifdef IS_WHOLE
    vec is_whole = all(1);
    EACH(f, LINES) {
      along_line(w, i, &around, f, offset + f, offset + f + LINES);
      is_whole = f ? is_whole * shared_pack(around.shape, IS_WHOLE + f) : shared_pack(around.shape, IS_WHOLE);
    }
    if (!ALL_ARE_WHOLE && RARELY(any_less(is_whole, all(1))))
      EACH(f, FACES) offset[f] = if_positive(shared_pack(around.shape, IS_WHOLE + f % LINES), offset[f], plane(&around, TO_FACES + f * FACES));
#else
    EACH(f, FACES) offset[f] = plane(&around, TO_FACES + f * FACES);
#endif
    const vec room = room_at(w, around.mean);
    EACH(f, FACES) set_pack(scratch(w, OFFSETS + f), i, CENTRES_NOISE ? offset[f] : clamp(offset[f], -room, room));
  }
}

#if CENTRES_NOISE
/* Both cells of a face find the same bits for what it carries beyond the upwind mean. */
#define UPWINDS_ITSELF
INLINE void upwind_outflows(const Work *w, int i, int f, const Face *face, vec *leaves_here, vec *leaves_there) {
  vec c = speed(face), mean = pack(scratch(w, MEANS), i), other = at(w, scratch(w, MEANS), neighbour(w, i, f));
  vec inner = pack(scratch(w, OFFSETS + f), i), outer = at(w, scratch(w, OFFSETS), across(w, i, f));
  HOLD(c), HOLD(mean), HOLD(other);
  const vec jump = other - mean, room = magnitude(c) * room_at(w, if_minus(c, other, mean));
  const vec carried = clamp(mul_add(face->c[CENTRING], jump + (outer - inner), c * if_minus(c, outer, inner)), -room, room);
  *leaves_here = mul_add(least(c, all(0)), jump, carried);
  *leaves_there = mul_add(most(c, all(0)), jump, -carried);
}
#endif

INLINE void widen(const Work *w, int i, vec *low, vec *high) {}
