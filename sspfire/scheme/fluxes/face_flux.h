/* What a law is told of a face, as one of its cells sees it in a stage.
   The flow carries H(q) = sum of c[j] phi_j(q) out through it. After those c come the law's own face data, times dt. */
#pragma once
#include "cells.h"

enum { CENTRING = SHAPES + FACE_DATA, JOINED = CENTRING + CENTRES_NOISE };

typedef struct {
  vec c[JOINED];
  const vec *parameter;
} Face;

typedef struct {
  vec least, greatest;
} Span;

INLINE vec face_data(const Face *face, int k) { return face->c[SHAPES + k]; }

INLINE vec H(const Face *face, vec u, int derivative) {
  vec sum = all(0);
  EACH(j, SHAPES) {
    vec with_term = mul_add(face->c[j], phi(j, derivative, u, face->parameter), sum);
    sum = IS_POLYNOMIAL ? with_term : choose(face->c[j] == 0, sum, with_term); /* an absent term may be undefined */
  }
  return sum;
}

/* Of a linear H. */
INLINE vec speed(const Face *face) { return IS_PLAIN ? face->c[0] : H(face, all(0), 1); }

/* H(q + offset) - H(q) */
INLINE vec change_of_H(const Face *face, vec q, vec offset) {
  if (IS_LINEAR) return speed(face) * offset;
  if (IS_QUADRATIC) return offset * mul_add(H(face, q, 2) / 2, offset, H(face, q, 1));
  return H(face, q + offset, 0) - H(face, q, 0);
}

/* Drift and noise are joined here, before any upwinding. The normal is the face's own. */
INLINE Face sum_of_fields(const Work *w, link place, int with_noise) {
  Face face = {.parameter = w->parameter};
  int is_begun[JOINED] = {0};
  EACH(k, FIELDS) if (with_noise || !field_is_noise[k]) {
    const int j = field_shape[k];
    const vec flux = field_is_shared[k] ? at_shared(w, w->field[k], place) : at(w, w->field[k], place);
    face.c[j] = is_begun[j]++ ? mul_add(w->weight[k], flux, face.c[j]) : w->weight[k] * flux;
  }
  return face;
}

/* c[CENTRING] is what a face carries of the jump between its traces: half of the flux that needs no upwinding. The
   drift needs it, and so does the square of the Courant number, which a stage takes from the damping. */
INLINE Face joined_fields(const Work *w, link place) {
  Face face = sum_of_fields(w, place, 1);
#if CENTRES_NOISE
  const Face drift = sum_of_fields(w, place, 0);
  const vec size = magnitude(speed(&face)), courant = size * at_shared(w, w->mesh.courant_factor, place);
  face.c[CENTRING] = most(mul_add(-courant, size, size - magnitude(speed(&drift))), all(0)) / 2;
#endif
  return face;
}

INLINE Face face_at(const Work *w, int i, int f) {
  Face face = {.parameter = w->parameter};
#if BY_ROWS /* a cell's other two faces are its neighbours' north and west */
  if (!JOINS_FIELDS && f >= NORTH) EACH(k, FIELDS) fetch(w->field[k] + face_of(w, i, f) + 2 * AHEAD * WIDTH);
#endif
  if (!JOINS_FIELDS) face = joined_fields(w, face_of(w, i, f));
  else EACH(j, JOINED) face.c[j] = at(w, w->mesh.joined + j * w->mesh.face_packs * WIDTH, face_of(w, i, f));
  EACH(j, SHAPES + FACE_DATA) face.c[j] *= OUTWARD(w, i, f);
  return face;
}

INLINE void fetch_fields(const Work *w, int i) {
  EACH(k, FIELDS) EACH(f, FACES) fetch_now(w->field[k] + (uint32_t)face_of(w, i, f) / (field_is_shared[k] ? LANES : 1));
}
