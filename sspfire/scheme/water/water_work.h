/* What the passes of shallow water's stage share: one block of members in one patch, and its scratch arrays. */
#pragma once
#include "equation.h"
#include "patches.h"

#define VARIABLES (3 + TRACERS)
#define SLOPED (4 + TRACERS) /* the depth, the level, u, v and the tracers */

/* Among the fluxes, the depths over the sill follow the water, its momentum and the tracers: first the cell's own, and
   then that of the water which it meets. */
enum { PASSING = VARIABLES, ARRIVING };

/* Each array has ROOM doubles. */
enum { MEANS = 0, LOWS = SLOPED, HIGHS = 2 * SLOPED, STEP = 3 * SLOPED, RISE, TRACES, FLUXES = TRACES + SLOPED * FACES };

typedef struct {
  const Patches *mesh;
  const Patch *patch;
  const Datum *data;
  const int32_t *scattered;
  double *scratch, g, film;
  int64_t block, slots;
  const double *input;
  vec dt, noise, elapsed;
} Work;

typedef struct {
  vec cfl, fastest_face, rained, entered[1 + TRACERS], inflow[1 + TRACERS];
} Findings;

/* Counts the water (v = 0) or the tracer that enters through a pack of boundary faces, which is negative where it leaves. */
INLINE void count_entering(Findings *found, int v, vec amount) {
  found->entered[v] += amount;
  found->inflow[v] += most(amount, all(0));
}

INLINE double *array(const Work *w, int name) { return w->scratch + name * ROOM; }
INLINE double *traces(const Work *w, int v) { return array(w, TRACES + v * FACES); }
INLINE double *fluxes(const Work *w, int v) { return array(w, FLUXES + v * 2 * FACE_ARRAYS); }
INLINE vec at(const Work *w, const double *values, link to) { return follow(values, to, w->scattered); }
INLINE int has(const Work *w, int name) { return w->data[name].start != 0; }
INLINE vec datum(const Work *w, int name, link to) { return datum_at(w->data + name, w->elapsed, w->block, to, w->scattered); }
/* For a datum that has several rows, each with a place for every slot. */
INLINE vec datum_in_row(const Work *w, int name, int row, link slot) {
  Datum shifted = w->data[name];
  const int64_t shift = row * (shifted.block_size ? w->slots : w->slots / LANES);
  shifted.start += shift;
  if (shifted.change) shifted.change += shift;
  return datum_at(&shifted, w->elapsed, w->block, slot, w->scattered);
}
INLINE const link *neighbours(const Work *w, int64_t i) { return w->mesh->neighbour + (w->patch->ranged_at + i) * FACES; }
INLINE const double *cell_shape(const Work *w, int64_t i) { return w->mesh->cell_shape + (w->patch->sloped_at + i) * CELL_SHAPE * PACK; }
INLINE vec positive(vec x) { return most(x, all(0)); }
