/* What every stage in DG1 does alike with the values at a cell's corners. It needs sources.h. */
#include "cells.h"

typedef vec Corners[VARIABLES][CORNERS];

INLINE vec weighted(const double *weights, const vec *values, int count) {
  vec sum = weights[0] * values[0];
  EACH(k, count - 1) sum = mul_add(all(weights[k + 1]), values[k + 1], sum);
  return sum;
}

/* What sources add at each corner, for the variables' means and for their values there. */
typedef struct {
  vec at_mean[CORNERS][VARIABLES], at_corner[CORNERS][VARIABLES];
} Sourced;

INLINE void find_sources(const Work *w, int i, const vec *mean, Corners offset, const double *in, Sourced *sourced) {
  EACH(k, CORNERS) {
    vec value[VARIABLES];
    EACH(v, VARIABLES) value[v] = mean[v] + offset[v][k];
    sources_at(w, i, k, mean, in, 0, sourced->at_mean[k]);
    sources_at(w, i, k, value, in, 1, sourced->at_corner[k]);
  }
}

/* Returns the mean's change. How the source varies with q acts on the corners, and how with x on the residual. */
INLINE vec add_source(const Work *w, int i, const Sourced *sourced, vec residual[CORNERS], vec change[CORNERS]) {
  vec with_q[CORNERS], mean_with_q = all(0), mean_with_x = all(0);
  EACH(k, CORNERS) {
    vec share = shared_pack(geometry(w, i), MASS_SHARES + k), at_mean = sourced->at_mean[k][variable(w)];
    with_q[k] = sourced->at_corner[k][variable(w)] - at_mean;
    mean_with_q = mul_add(share, with_q[k], mean_with_q);
    mean_with_x = mul_add(share, at_mean, mean_with_x);
    residual[k] = mul_add(share * volume_at(w, i, w->after), at_mean, residual[k]);
  }
  EACH(k, CORNERS) change[k] += in_substep(w, i, with_q[k] - mean_with_q);
  return mean_with_x + mean_with_q;
}
