/* What a pass may ask of a pack of cells. A stage copies some cells' means into scratch, which stays in the cache, and
   makes all its passes there. Both ways through a mesh give FOR_EACH, by which a pass goes through one of the sets of
   packs, and say what lies round pack i. Passes see no difference. */
#pragma once
#include "work.h"
#if BY_ROWS
#include "rows.h"
#else
#include "tiles.h"
#endif

INLINE const double *geometry(const Work *w, int i) {
  return w->mesh.geometry + (int64_t)w->mesh.shape[in_rings(w, i)] * GEOMETRY * PACK;
}

INLINE vec unless_padding(const Work *w, int i, vec x) {
  return PACK == 1 ? x : if_positive(shared_pack(w->mesh.volume, owned(w, i)), x, all(0));
}

INLINE vec is_boundary(const Work *w, int i, int f) { return shared_pack(w->mesh.is_boundary, owned(w, i) * FACES + f); }

INLINE int is_watched(const Work *w, int i) { return w->step->watched && w->step->watched[owned(w, i)] >= 0; }

/* Goes through the faces of the packs that are watched, or that touch an open boundary if `with_boundary`. */
#define FOR_COUNTED_FACES(w, i, f, with_boundary)                                          \
  if ((with_boundary) || (w)->step->watched)                                               \
    FOR_EACH(w, inner, i)                                                                  \
  if (RARELY(((with_boundary) && (w)->mesh.touches_boundary[owned(w, i)]) || is_watched(w, i))) \
    for (int f = 0; f < FACES; f++)

/* Add to what has left a watched pack through a face. */
INLINE void count_outflow(const Work *w, int i, int f, int v, vec mass) {
  const int64_t row = ((int64_t)w->step->watched[owned(w, i)] * FACES + f) * ALL_VARIABLES + among_all(w, v);
  const int64_t place = row * w->step->blocks + w->block;
  set_pack(w->step->outflows, place, mul_add(all(w->influence), mass, pack(w->step->outflows, place)));
}

/* A solid reads too many arrays for the processor to foresee, so each cell asks for what a later one will need. */
#define CELLS_AHEAD 3
#define FOR_LATER_CELL(w, i, later) \
  for (int later = (i) + CELLS_AHEAD; DIMENSION == 3 && PACK == 1 && !IS_LOCAL && later < (w)->tile.inner; later = (w)->tile.inner)

INLINE void copy_means(const Work *w, const double *state) {
  const double *means = state + start_of(w, MEAN) * WIDTH;
  FOR_EACH(w, read, i) {
    if (BY_ROWS) fetch(means + w->mesh.slot[in_rings(w, i) + AHEAD]);
    set_pack(scratch(w, MEANS), i, follow(means, w->mesh.slot[in_rings(w, i)], w->mesh.scattered));
  }
}

INLINE vec in_substep(const Work *w, int i, vec change) { return IS_LOCAL ? change * pack(w->fractions, i) : change; }

/* Once that share of the substep has passed. */
INLINE vec volume_at(const Work *w, int i, double elapsed) {
  const vec start = shared_pack(w->mesh.volume, owned(w, i));
  if (!CHANGES_VOLUME) return start;
  const vec share = IS_LOCAL ? mul_add(all(elapsed), pack(w->fractions, i), pack(w->cells_begun, i)) : mul_add(all(elapsed), w->extent, w->begun);
  const vec volume = mul_add(share, shared_pack(w->mesh.volume_change, owned(w, i)), start);
  return PACK == 1 ? volume : if_positive(start, volume, all(1)); /* padding is divided by too */
}

/* The volume that a cell gains in this stage. As for all amounts, `in_substep` has yet to scale it. */
INLINE vec volume_gain(const Work *w, int i) {
  return CHANGES_VOLUME ? (w->after - w->before) * w->extent * shared_pack(w->mesh.volume_change, owned(w, i)) : all(0);
}

/* What turns the mass that a stage moves into a change of the mean. */
INLINE vec per_volume(const Work *w, int i) {
  return in_substep(w, i, CHANGES_VOLUME ? unless_padding(w, i, 1 / volume_at(w, i, w->after)) : shared_pack(w->mesh.inverse_volume, owned(w, i)));
}

/* out = x + sum of weight * (term - x). It is volume * q that is averaged, so the volumes enter the weights. */
INLINE void put_average(const Work *w, int i, int component, double *out, vec x, Terms terms) {
  vec sum = x;
  for (int64_t k = 0; k < terms.count; k++) {
    vec weight = all(terms.weight[k]);
    if (CHANGES_VOLUME) weight *= volume_at(w, i, terms.elapsed[k]) / volume_at(w, i, w->averaged);
    sum = mul_add(weight, get(w, i, component, terms.state[k]) - x, sum);
  }
  set(w, i, component, out, sum);
}
