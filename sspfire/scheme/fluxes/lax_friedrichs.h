#include "system.h"

INLINE void add_numerical_flux(vec *sum, const Face *face, const vec *q, const vec *inner, const vec *outer) {
  vec left[VARIABLES], right[VARIABLES], fastest[VARIABLES];
  fastest_wave(face, q, inner, outer, fastest);
  flux_change(face, q, inner, left);
  flux_change(face, q, outer, right);
  EACH(v, VARIABLES) sum[v] += (left[v] + right[v] - fastest[v] * (outer[v] - inner[v])) / 2;
}

INLINE vec outflow_rate(Span speeds) { return (speeds.greatest + most(speeds.greatest, -speeds.least)) / 2; }
