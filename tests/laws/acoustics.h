#include "face_flux.h"

INLINE vec sound(const Face *face) {
  return each(sqrt, face_data(face, 0) * face_data(face, 0) + face_data(face, 1) * face_data(face, 1));
}

INLINE void face_flux(const Face *face, const vec *q, vec *flux) {
  const vec x = face_data(face, 0), y = face_data(face, 1);
  flux[0] = speed(face) * q[0] + x * q[1] + y * q[2];
  flux[1] = speed(face) * q[1] + x * q[0];
  flux[2] = speed(face) * q[2] + y * q[0];
}

INLINE void flux_change(const Face *face, const vec *q, const vec *offset, vec *change) { face_flux(face, offset, change); }

INLINE void fastest_wave(const Face *face, const vec *q, const vec *inner, const vec *outer, vec *fastest) {
  EACH(v, VARIABLES) fastest[v] = magnitude(speed(face)) + sound(face);
}

INLINE Span wave_speeds(const Face *face, Span of_flow) {
  return (Span){of_flow.least - sound(face), of_flow.greatest + sound(face)};
}
