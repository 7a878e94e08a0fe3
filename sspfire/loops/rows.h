/* Through a grid, row by row, with neighbours at fixed distances. kernels/tables/rows.py makes the records.

   Scratch is a ring of rows. Each pass works one row ahead of the next, so no row is prepared twice. */

#include "work.h"

enum { SOUTH, EAST, NORTH, WEST };
enum { inner_lead = 0, crossed_lead = 0, sloped_lead = 1, ranged_lead = 2, read_lead = REACH };

INLINE const Row *turn_to(const Work *w, int lead) {
  ((Work *)w)->row = w->mesh.row[w->position + lead];
  return &w->row;
}

#define FOR_EACH(w, set, i) for (int i = turn_to(w, set##_lead)->set##_begin; i < (w)->row.set##_end; i++)
/* Those of the row that gets its slopes. Passes leave nonsense in a ghost, which is then mended. */
#define FOR_WALLS(w, each) \
  for (const Wall *each = (w)->mesh.wall + turn_to(w, sloped_lead)->first_wall; each < (w)->mesh.wall + (w)->row.end_wall; each++)
#define OUTWARD(w, i, f) all((f) < NORTH ? -1 : 1)

INLINE void go_to(Work *w, int64_t position) { w->position = position; }

INLINE int64_t in_rings(const Work *w, int i) { return (int64_t)w->row.first_row + i; }
INLINE int64_t owned(const Work *w, int i) { return (int64_t)w->row.first_pack + i; }

INLINE vec at(const Work *w, const double *values, link to) { return load(values + to); }
#define at_shared at

INLINE link neighbour(const Work *w, int i, int f) {
  return f == SOUTH ? (i + w->row.to_south) * WIDTH : f == NORTH ? (i + w->row.to_north) * WIDTH : i * WIDTH + (f == EAST ? 1 : -1);
}

INLINE link second_neighbour(const Work *w, int i, int f) {
  return f == SOUTH ? (i + w->row.to_far_south) * WIDTH : f == NORTH ? (i + w->row.to_far_north) * WIDTH : i * WIDTH + (f == EAST ? 2 : -2);
}

INLINE link across(const Work *w, int i, int f) { return (f + 2) % FACES * SCRATCH_PACKS * WIDTH + neighbour(w, i, f); }

INLINE link face_of(const Work *w, int i, int f) {
  return (i + (f == SOUTH ? w->row.south_faces : f == NORTH ? w->row.north_faces : w->row.west_faces)) * WIDTH + (f == EAST);
}

/* A strip is not in one piece, so the processor would not foresee what comes next. */
INLINE vec get(const Work *w, int i, int component, const double *state) {
  const double *values = state + start_of(w, component) * WIDTH;
  fetch(values + w->mesh.target[owned(w, i) + AHEAD]);
  return follow(values, w->mesh.target[owned(w, i)], w->mesh.scattered);
}

INLINE void set(const Work *w, int i, int component, double *state, vec x) {
  const link slot = w->mesh.target[owned(w, i)];
  double *values = state + start_of(w, component) * WIDTH;
  fetch(values + w->mesh.target[owned(w, i) + AHEAD]);
  if (!RARELY(slot < 0)) store(values + slot, x);
  else EACH(lane, WIDTH) values[w->mesh.scattered[~slot + lane]] = x[lane];
}
