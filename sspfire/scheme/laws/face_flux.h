/* What a law is told of a face, as one of its cells sees it in a stage.
   The flow carries H(q) = sum of c[j] phi_j(q) out through it. After those c come the law's own face data, times dt. */
#pragma once
#include "cells.h"

typedef struct {
  vec c[SHAPES + FACE_DATA];
  const vec *parameter;
} Face;

typedef struct {
  vec least, greatest;
} Span;

/* Drift and noise are joined here, before any upwinding. */
INLINE void join_fields(const Work *w, link face, vec c[SHAPES + FACE_DATA]) {
  int is_begun[SHAPES + FACE_DATA] = {0};
  EACH(j, SHAPES + FACE_DATA) c[j] = all(0);
  EACH(k, FIELDS) {
    if (BY_ROWS) fetch(w->field[k] + face + 2 * AHEAD * WIDTH);
    vec flux = field_is_shared[k] ? at_shared(w, w->field[k], face) : at(w, w->field[k], face);
    c[field_shape[k]] = is_begun[field_shape[k]]++ ? mul_add(w->weight[k], flux, c[field_shape[k]]) : w->weight[k] * flux;
  }
}

INLINE Face face_at(const Work *w, int i, int f) {
  Face face = {.parameter = w->parameter};
  if (!JOINS_FIELDS) join_fields(w, face_of(w, i, f), face.c);
  else EACH(j, SHAPES + FACE_DATA) face.c[j] = at(w, w->mesh.joined + j * w->mesh.face_packs * WIDTH, face_of(w, i, f));
  EACH(j, SHAPES + FACE_DATA) face.c[j] *= OUTWARD(w, i, f);
  return face;
}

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
