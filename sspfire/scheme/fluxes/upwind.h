#include "face_flux.h"

INLINE void add_numerical_flux(vec *sum, const Face *face, const vec *q, const vec *inner, const vec *outer) {
  EACH(v, VARIABLES) sum[v] = mul_add(speed(face), if_minus(speed(face), outer[v], inner[v]), sum[v]);
}

INLINE vec outflow_rate(Span speeds) { return most(speeds.greatest, all(0)); }
