/* Convex limiting: how far a state may move, and still make every constraint positive. convex.py is the NumPy twin.

   system.h gives constraints() and rounding_scales(). Each constraint is concave where the earlier ones are positive.
   A lane's result never depends on the other lanes, which decide only whether a slow path is skipped. */
#include "cells.h"

typedef vec State[VARIABLES];
typedef vec Constraints[CONSTRAINTS + 1];

INLINE bits are_positive(const vec *values) {
  bits holds = ~(bits){0};
  EACH(k, CONSTRAINTS) holds &= values[k] > 0;
  return holds;
}

INLINE bits is_admissible(const Work *w, const vec *q) {
  Constraints values;
  constraints(w, q, values);
  return are_positive(values);
}

INLINE void constraints_along(const Work *w, const vec *centre, vec factor, const vec *change, vec *values) {
  State moved;
  EACH(v, VARIABLES) moved[v] = mul_add(factor, change[v], centre[v]);
  constraints(w, moved, values);
}

/* Reduce the factor for each constraint in turn. A concave function lies above its chord, so one reduction is enough. */
static __attribute__((noinline, cold)) vec reduced_factor(const Work *w, const vec *centre, const vec *at_centre, const vec *floor, int count, State *change) {
  vec factor = all(1);
  for (int k = 0; k < CONSTRAINTS; k++) {
    vec worst = all(INFINITY);
    for (int p = 0; p < count; p++) {
      Constraints values;
      constraints_along(w, centre, factor, change[p], values);
      worst = choose(values[k] == values[k], least(values[k], worst), all(-INFINITY));
    }
    factor = if_less(worst, floor[k], factor * ((at_centre[k] - floor[k]) / (at_centre[k] - worst)), factor);
  }
  return factor;
}

/* Return a factor in [0, 1] for which centre + factor * change[p] is well inside the admissible set for every p.
   A constraint keeps a share of its value at the centre, and never falls to where rounding could make it negative. */
INLINE vec limiting_factor(const Work *w, const vec *centre, const vec *at_centre, int count, State *change) {
  Constraints floor;
  rounding_scales(w, centre, floor);
  EACH(k, CONSTRAINTS) floor[k] = least(most(KEPT_SHARE * at_centre[k], mul_add(all(ABOVE_ROUNDING), floor[k], all(ABOVE_UNDERFLOW))), at_centre[k]);
  bits holds = ~(bits){0};
  EACH(p, count) {
    State moved;
    Constraints values;
    EACH(v, VARIABLES) moved[v] = centre[v] + change[p][v];
    constraints(w, moved, values);
    EACH(k, CONSTRAINTS) holds &= values[k] >= floor[k];
  }
  if (!RARELY(!everywhere(holds | w->is_unused))) return all(1);
  /* Only copies go to the slow path, or the usual one could not keep its values in registers. */
  State own_centre, own_change[count];
  Constraints own_values, own_floor;
  EACH(v, VARIABLES) own_centre[v] = centre[v];
  EACH(p, count) EACH(v, VARIABLES) own_change[p][v] = change[p][v];
  EACH(k, CONSTRAINTS) own_values[k] = at_centre[k], own_floor[k] = floor[k];
  return reduced_factor(w, own_centre, own_values, own_floor, count, own_change);
}

/* Return a share s of a stage, a power of two, for which q + change / s is admissible. */
INLINE vec share_of_change(const Work *w, const vec *q, const vec *change) {
  const bits is_lost = ~is_admissible(w, q) | w->is_unused;
  vec reach = all(1 / LEAST_SHARE);
  for (int k = 0; k < MOST_HALVINGS; k++) {
    Constraints values;
    constraints_along(w, q, reach, change, values);
    const bits is_settled = are_positive(values) | is_lost;
    if (everywhere(is_settled)) break;
    reach = choose(is_settled, reach, reach / 2);
  }
  return 1 / reach;
}
