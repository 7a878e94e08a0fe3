/* Sources. sources.py is the NumPy twin. */
#include "reactions.h"

enum { HAS_SOURCES = SOURCE_TERMS || REACTION_TERMS };

/* What they and the reactions add to each variable in this stage, at one node of a cell where the variables are u. */
INLINE void all_sources(const Work *w, int i, int node, const vec *u, vec *sum) {
  Reagents read;
  read_reagents(w, i, node, u, &read);
  reaction_changes(read.q, read.coefficient, w->parameter, sum);
  vec phi[SOURCE_SHAPES + 1];
  EVERY(j, SOURCE_SHAPES) phi[j] = source_phi(j, 0, read.q[shape_variable[j]], w->parameter);
  /* Only a few terms are unrolled, since the compiler's time would grow faster than their number. */
  EVERY(v, ALL_VARIABLES) EACH(term, first_source[v + 1] - first_source[v]) {
    const int k = first_source[v] + term;
    vec coefficient = shared_pack(w->mesh.source, (owned(w, i) * SOURCE_TERMS + k) * NODES + node);
    vec with_term = mul_add(coefficient * w->source_weight[k], phi[source_shape[k]], sum[v]);
    sum[v] = SOURCE_IS_POLYNOMIAL ? with_term : choose(coefficient == 0, sum[v], with_term);
  }
  if (CHANGES_VOLUME) EVERY(v, ALL_VARIABLES) sum[v] *= volume_at(w, i, w->before) / volume_at(w, i, w->after);
}

/* The same for the variables in hand, which have the values u: their means, or with `is_at_corner` those at that node.
   One that goes by itself reads the others from the state, and the compiler keeps only what its own rate needs. */
INLINE void sources_at(const Work *w, int i, int node, const vec *u, const double *in, int is_at_corner, vec *sum) {
#if VARIABLES == ALL_VARIABLES
  all_sources(w, i, node, u, sum);
#else
  EVERY(own, ALL_VARIABLES) if (own == w->first) {
    vec values[ALL_VARIABLES], sums[ALL_VARIABLES];
    EVERY(v, ALL_VARIABLES) {
      values[v] = v == own ? *u : get(w, i, (v - own) * COMPONENTS + MEAN, in);
      if (is_at_corner && v != own) values[v] += get(w, i, (v - own) * COMPONENTS + OFFSET + node, in);
    }
    all_sources(w, i, node, values, sums);
    *sum = sums[own];
  }
#endif
}

/* The mass that releases add to the present variable in a cell in this stage. */
INLINE vec released_at(const Work *w, int i) {
  vec sum = all(0);
  if (HAS_OWN_RELEASES) {
    const int64_t before = (w->block - w->block_in_state) * ALL_VARIABLES * COMPONENTS * w->mesh.slot_packs * WIDTH;
    sum = w->own_release_weight * get(w, i, MEAN, w->step->own_releases + before);
  }
  for (int k = first_release[number(w)]; k < first_release[number(w) + 1]; k++)
    sum = mul_add(shared_pack(w->mesh.release, owned(w, i) * RELEASE_TERMS + k), w->release_weight[k], sum);
  return sum;
}
