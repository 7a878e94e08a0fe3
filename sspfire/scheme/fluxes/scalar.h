/* The tuned path of scalars, in place of the C that would be traced from systems/scalar.py. */
#include "search.h"

INLINE void face_flux(const Face *face, const vec *q, vec *flux) { EACH(v, VARIABLES) flux[v] = H(face, q[v], 0); }

INLINE void flux_change(const Face *face, const vec *q, const vec *offset, vec *change) {
  EACH(v, VARIABLES) change[v] = change_of_H(face, q[v], offset[v]);
}

INLINE void fastest_wave(const Face *face, const vec *q, const vec *inner, const vec *outer, vec *fastest) {
  EACH(v, VARIABLES) fastest[v] = greatest_between(face, q[v], inner[v], outer[v], 0, all(1));
}

INLINE void wave_speeds(const Face *face, Span of_flow, vec *speeds) { speeds[0] = of_flow.least, speeds[1] = of_flow.greatest; }
