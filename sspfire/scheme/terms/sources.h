/* Sources. sources.py is the NumPy twin. */
#include "cells.h"

/* What they add in this stage at one node of a cell, where q is u. */
INLINE vec source_at(const Work *w, int i, int node, vec u) {
  enum { NODES = COMPONENTS > 1 ? FACES : 1 };
  vec sum = all(0), inside = clamp(u, bounds(w)->floor, bounds(w)->ceiling);
  EACH(k, SOURCE_TERMS) {
    vec coefficient = shared_pack(w->mesh.source, (owned(w, i) * SOURCE_TERMS + k) * NODES + node);
    vec with_term = mul_add(coefficient * w->source_weight[k], source_phi(source_shape[k], 0, inside, w->parameter), sum);
    sum = SOURCE_IS_POLYNOMIAL ? with_term : choose(coefficient == 0, sum, with_term);
  }
  return CHANGES_VOLUME ? sum * (volume_at(w, i, w->before) / volume_at(w, i, w->after)) : sum;
}

/* The mass that releases add to a cell in this stage. */
INLINE vec released_at(const Work *w, int i) {
  vec sum = all(0);
  for (int k = 0; k < RELEASE_TERMS; k++) sum = mul_add(shared_pack(w->mesh.release, owned(w, i) * RELEASE_TERMS + k), w->release_weight[k], sum);
  return sum;
}
