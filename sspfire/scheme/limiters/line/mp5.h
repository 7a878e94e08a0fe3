#include "plane.h"

enum { LINES = FACES / 2 };

INLINE vec agreed_curvature(vec own, vec other) {
  const vec first = mul_add(all(4), own, -other), second = mul_add(all(4), other, -own);
  const vec low = least(least(first, second), least(own, other)), high = most(most(first, second), most(own, other));
  return most(low, least(high, all(0)));
}

/* Limit the offset at a face. The differences run towards it, and `front` and `back` are the curvatures at the faces. */
INLINE vec monotone(vec offset, vec ahead, vec behind, vec front, vec back) {
  const vec between = (ahead - front) / 2, steep = STEEPEST * behind, bent = mul_add(all(4.0 / 3), back, behind / 2);
  const vec low = least(most(least(ahead, between), least(steep, bent)), all(0));
  const vec high = most(least(most(ahead, between), most(steep, bent)), all(0));
  return clamp(offset, low, high);
}

/* Whether an offset lies between zero and the lesser of two differences, where the limiter leaves it alone. */
INLINE bits is_between(vec offset, vec first, vec second) {
  return (least(most(first, second), all(0)) <= offset) & (offset <= most(least(first, second), all(0)));
}

/* The offsets at both ends of a line. All differences run towards the face f, so those for the other end are negated. */
INLINE void along_line(const Work *w, int i, vec mean, int f, vec *at_front, vec *at_back) {
  const double *means = scratch(w, MEANS);
  const vec next = at(w, means, neighbour(w, i, f)), previous = at(w, means, neighbour(w, i, f + LINES));
  const vec far_ahead = at(w, means, second_neighbour(w, i, f)) - next, ahead = next - mean;
  const vec far_behind = previous - at(w, means, second_neighbour(w, i, f + LINES)), behind = mean - previous;
  const vec front = mul_add(all(24.0 / 60), ahead, mul_add(all(11.0 / 60), behind, mul_add(all(-3.0 / 60), far_ahead, far_behind * (-2.0 / 60))));
  const vec back = mul_add(all(24.0 / 60), behind, mul_add(all(11.0 / 60), ahead, mul_add(all(-3.0 / 60), far_behind, far_ahead * (-2.0 / 60))));
  const vec steep_ahead = STEEPEST * ahead, steep_behind = STEEPEST * behind;
  *at_front = front, *at_back = -back;
  if (everywhere(is_between(front, ahead, steep_behind) & is_between(back, behind, steep_ahead))) return;
  const vec bend = ahead - behind;
  const vec in_front = agreed_curvature(bend, far_ahead - ahead), in_back = agreed_curvature(bend, behind - far_behind);
  *at_front = monotone(front, ahead, behind, in_front, in_back);
  *at_back = -monotone(back, behind, ahead, -in_back, -in_front);
}

INLINE void reconstruct(const Work *w) {
  FOR_EACH(w, sloped, i) {
    const vec mean = pack(scratch(w, MEANS), i);
    const vec room = most(least(mean - bounds(w)->low, bounds(w)->high - mean), all(0));
    EACH(f, LINES) {
      vec offset[2];
      along_line(w, i, mean, f, offset, offset + 1);
      EACH(k, 2) set_pack(scratch(w, OFFSETS + f + k * LINES), i, IS_HYPERBOLIC ? offset[k] : clamp(offset[k], -room, room));
    }
  }
}

INLINE void widen(const Work *w, int i, vec *low, vec *high) {}
