/* Through any mesh, tile by tile, each with the rings of cells round it. kernels/tables/tiles.py fills the tables. */
#include "work.h"

#define FOR_EACH(w, set, i) for (int n_ = 0, i; n_ < (w)->tile.set && (i = IS_LOCAL ? (w)->listed.set[n_] : n_, 1); n_++)
#define FOR_WALLS(w, wall) for (const Wall *wall = 0; wall;) /* the tables lead back from them */
#define OUTWARD(w, i, f) shared_pack(geometry(w, i), SIGN + (f))

INLINE void go_to(Work *w, int64_t position) { w->tile = w->mesh.tile[position]; }

/* Where pack i is in the tables that cover the rings too, in those by owned cell, and in a state. */
INLINE int64_t in_rings(const Work *w, int i) { return (int64_t)w->tile.first_row + i; }
INLINE int64_t owned(const Work *w, int i) { return (int64_t)w->tile.first_pack + i; }
INLINE int64_t in_state(const Work *w, int component, int i) { return start_of(w, component) + owned(w, i); }

INLINE vec at(const Work *w, const double *values, link to) { return follow(values, to, w->mesh.scattered); }
INLINE vec at_shared(const Work *w, const double *values, link to) { return follow_shared(values, to, w->mesh.scattered); }
INLINE link neighbour(const Work *w, int i, int f) { return w->mesh.neighbour[in_rings(w, i) * FACES + f]; }
INLINE link second_neighbour(const Work *w, int i, int f) { return w->mesh.second[in_rings(w, i) * FACES + f]; }
INLINE link across(const Work *w, int i, int f) { return w->mesh.across[owned(w, i) * FACES + f]; }
INLINE link face_of(const Work *w, int i, int f) { return w->mesh.face[owned(w, i) * FACES + f]; }

INLINE vec get(const Work *w, int i, int component, const double *state) { return pack(state, in_state(w, component, i)); }
INLINE void set(const Work *w, int i, int component, double *state, vec x) { set_pack(state, in_state(w, component, i), x); }

INLINE int vertex_at(const Work *w, int i, int corner) { return w->mesh.vertex[in_rings(w, i) * CORNERS + corner]; }

/* The range of the means round one vertex. */
INLINE void vertex_range(const Work *w, int vertex, vec *low, vec *high) {
  const link *around = w->mesh.around + (int64_t)(w->tile.first_vertex + vertex) * w->mesh.valence;
  *low = *high = at(w, scratch(w, MEANS), around[0]);
  for (int k = 1; k < w->mesh.valence; k++) {
    vec mean = at(w, scratch(w, MEANS), around[k]);
    *low = least(*low, mean);
    *high = most(*high, mean);
  }
}

/* The same, found once for all the cells that share a vertex. */
INLINE void find_vertex_ranges(const Work *w) {
  FOR_EACH(w, vertices, vertex) {
    vec low, high;
    vertex_range(w, vertex, &low, &high);
    set_pack(scratch(w, VERTEX_RANGES), 2 * vertex, low);
    set_pack(scratch(w, VERTEX_RANGES), 2 * vertex + 1, high);
  }
}

INLINE void corner_range(const Work *w, int i, int corner, vec *low, vec *high) {
  *low = pack(scratch(w, VERTEX_RANGES), 2 * vertex_at(w, i, corner));
  *high = pack(scratch(w, VERTEX_RANGES), 2 * vertex_at(w, i, corner) + 1);
}
