/* The greatest of |H'| between two traces, or with `is_signed` of sign * (H - H(q)). Traces are offsets from q. */
#pragma once
#include "face_flux.h"

INLINE vec objective(const Face *face, vec q, vec offset, int is_signed, vec sign, vec *slope) {
  vec here = H(face, q + offset, 1);
  if (is_signed) {
    *slope = sign * here;
    return sign * change_of_H(face, q, offset);
  }
  vec bend = H(face, q + offset, 2);
  *slope = if_less(here, all(0), -bend, bend);
  return magnitude(here);
}

/* For a flux of any shape: sample the objective, and bisect wherever it turns down. */
static __attribute__((noinline, unused)) vec search(const Face *face, vec q, vec low, vec high, int is_signed, vec sign) {
  vec slope, last_slope, last = low, best = objective(face, q, low, is_signed, sign, &last_slope);
  if (!any_less(low, high)) return best;
  for (int sample = 1; sample <= SAMPLES; sample++) {
    vec point = sample == SAMPLES ? high : low + (high - low) * ((double)sample / SAMPLES);
    best = most(objective(face, q, point, is_signed, sign, &slope), best);
    vec peak = choose((last_slope >= 0) & (slope < 0), all(1), all(0));
    if (any_less(all(0), peak)) {
      vec before = last, after = point, middle_slope;
      for (int halving = 0; halving < BISECTIONS; halving++) {
        vec middle = (before + after) / 2, value = objective(face, q, middle, is_signed, sign, &middle_slope);
        best = if_positive(peak, most(value, best), best);
        before = if_positive(middle_slope, middle, before);
        after = if_positive(middle_slope, after, middle);
      }
    }
    last = point;
    last_slope = slope;
  }
  return best;
}

INLINE vec greatest_between(const Face *face, vec q, vec inner, vec outer, int is_signed, vec sign) {
  vec low = least(inner, outer), high = most(inner, outer), slope;
  if (!IS_QUADRATIC) return search(face, q, low, high, is_signed, sign);
  vec best = most(objective(face, q, inner, is_signed, sign, &slope), objective(face, q, outer, is_signed, sign, &slope));
  return is_signed ? most(best, objective(face, q, clamp(-H(face, q, 1) / H(face, q, 2), low, high), 1, sign, &slope)) : best;
}
