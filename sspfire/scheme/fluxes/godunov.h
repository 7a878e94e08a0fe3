#include "search.h"

INLINE void add_numerical_flux(vec *sum, const Face *face, const vec *q, const vec *inner, const vec *outer) {
  EACH(v, VARIABLES) {
    vec sign = if_less(outer[v], inner[v], all(1), all(-1));
    sum[v] += sign * greatest_between(face, q[v], inner[v], outer[v], 1, sign);
  }
}

INLINE vec outflow_rate(Span speeds) { return most(speeds.greatest, all(0)); }
