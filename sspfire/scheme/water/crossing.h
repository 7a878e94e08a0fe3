/* One pack of faces: the water on their two sides, and what leaves each cell. stage.py is the twin. */
#pragma once
#include "hll.h"

INLINE Side side_of(const Work *w, link to, vec depth, vec x, vec y) {
  const vec u = at(w, traces(w, 2), to), v = at(w, traces(w, 3), to);
  return (Side){depth, mul_add(x, u, y * v), mul_add(x, v, -(y * u))};
}

/* Stores what leaves the inner cell, and then what leaves the outer one. */
INLINE void cross_face(const Work *w, int64_t j, int is_boundary, Findings *found) {
  const int64_t row = w->patch->faces_at + j;
  const link inner = w->mesh->sides[2 * row], outer = w->mesh->sides[2 * row + 1], edge = w->mesh->edge[row];
  const double *shape = w->mesh->face_shape + row * FACE_SHAPE * PACK;
  const vec x = shared_pack(shape, UNIT), y = shared_pack(shape, UNIT + 1), span = w->dt * shared_pack(shape, LENGTH);
  const vec depth = at(w, traces(w, 0), inner), level = at(w, traces(w, 1), inner);
  const link face = w->mesh->face[row];
  Side own, met;
  if (is_boundary) {
    own = side_of(w, inner, depth, x, y);
    const Side far = {.normal = datum(w, OUTSIDE_NORMAL, edge), .along = datum(w, OUTSIDE_ALONG, edge)};
    met = behind(w->g, own, level - depth, datum(w, EDGE, edge), datum(w, OUTSIDE, edge), far);
  } else {
    const vec outer_depth = at(w, traces(w, 0), outer), outer_level = at(w, traces(w, 1), outer);
    vec sill = most(level - depth, outer_level - outer_depth), means[2];
    EACH(s, 2) means[s] = at(w, array(w, MEANS + 1), w->mesh->beside[2 * row + s]);
    if (has(w, CREST)) {
      const vec crest = datum(w, CREST, face);
      sill = most(sill, crest), means[0] = most(means[0], crest), means[1] = most(means[1], crest);
    }
    const vec head = means[0] - means[1]; /* The higher side passes at least this, whatever sill the traces imply. */
    own = side_of(w, inner, clamp(most(level - sill, head), all(0), depth), x, y);
    met = side_of(w, outer, clamp(most(outer_level - sill, -head), all(0), outer_depth), x, y);
  }
  vec swept = has(w, SWEPT) ? datum(w, SWEPT, face) : all(0);
  if (has(w, STIRRED))
    swept += quotient(datum(w, STIRRED, face), most(0.5 * (own.depth + met.depth), datum(w, LEAST_STIRRED, face)));
  Crossing c = hll(w->g, own, met, span, w->noise * swept);
  if (is_boundary) {
    const vec kind = datum(w, EDGE, edge);
    c.water = if_edge(kind, WALL, all(0), if_edge(kind, RIVER, -span * datum(w, OUTSIDE, edge), c.water));
    count_entering(found, 0, -shared_pack(shape, IS_REAL) * c.water);
  }
  const vec along = c.water * if_positive(c.water, own.along, met.along), cfl = c.reach * shared_pack(shape, CROWDING);
  const vec leaving[2][3] = {{c.water, mul_add(x, c.inner, -(y * along)), mul_add(y, c.inner, x * along)},
                             {-c.water, mul_add(-x, c.outer, y * along), -mul_add(y, c.outer, x * along)}};
  EACH(s, 2) EACH(v, 3) set_pack(fluxes(w, v) + s * FACE_ARRAYS * ROOM, j, leaving[s][v]);
  EACH(s, 2) set_pack(fluxes(w, PASSING) + s * FACE_ARRAYS * ROOM, j, s ? met.depth : own.depth);
  const vec arriving = is_boundary ? if_edge(datum(w, EDGE, edge), WALL, all(0), met.depth) : met.depth;
  EACH(s, 2) set_pack(fluxes(w, ARRIVING) + s * FACE_ARRAYS * ROOM, j, s ? own.depth : arriving);
  EACH(k, TRACERS) {
    const vec beyond = is_boundary ? datum(w, INFLOW + k, edge) : at(w, traces(w, 4 + k), outer);
    const vec upwind = if_positive(c.water, at(w, traces(w, 4 + k), inner), beyond);
    EACH(s, 2) set_pack(fluxes(w, 3 + k) + s * FACE_ARRAYS * ROOM, j, upwind);
    if (is_boundary) count_entering(found, 1 + k, -shared_pack(shape, IS_REAL) * c.water * upwind);
  }
  found->fastest_face = if_less(found->cfl, cfl, shared_pack(shape, NUMBER), found->fastest_face);
  found->cfl = most(cfl, found->cfl);
}
