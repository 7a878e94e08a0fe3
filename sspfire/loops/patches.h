/* A way through any mesh for a stage that finds each face's flux once: patch by patch, in scratch that stays in the
   cache. A patch is some cells with the rings round them, and their faces. kernels/tables/patches.py makes the tables. */
#pragma once
#include "layout.h"

/* In packs. Its own cells come first, then the rings, and its boundary faces come last. */
typedef struct {
  int64_t first, own, sloped, ranged, loaded, inner_faces, faces;
  int64_t loaded_at, ranged_at, sloped_at, faces_at;
} Patch;

typedef struct {
  int64_t count, slots, blocks;
  const int32_t *slot, *neighbour, *side, *face_of, *sides, *beside, *face, *edge, *scattered;
  const double *cell_shape, *own_shape, *face_shape;
  const void *patch;
  double *scratch;
} Patches;

/* A quantity that is linear in time through a step: one number or a field, for all members or [block][place][lane]. */
typedef struct {
  const double *start, *change;
  int64_t is_field, block_size;
} Datum;

INLINE vec at_one_end(const Datum *datum, const double *values, int64_t block, link to, const int32_t *scattered) {
  if (!datum->block_size) return datum->is_field ? follow_shared(values, to, scattered) : all(*values);
  return datum->is_field ? follow(values + block * datum->block_size, to, scattered) : of_members(values, block);
}

/* Once each member has come that share of the way through the step. Inlined gathers would take long to compile. */
#if PACK > 1
static __attribute__((noinline))
#else
INLINE
#endif
vec datum_at(const Datum *datum, vec elapsed, int64_t block, link to, const int32_t *scattered) {
  const vec start = at_one_end(datum, datum->start, block, to, scattered);
  return datum->change ? mul_add(elapsed, at_one_end(datum, datum->change, block, to, scattered), start) : start;
}
