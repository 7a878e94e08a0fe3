/* For stages that go through a tile's faces, each once, and that measure their own CFL number. The index j counts the
   packs of the tile's faces. kernels/tables/listed_faces.py fills the tables. */
#pragma once
#include "cells.h"

/* What a stage finds as it goes: the greatest CFL number of the waves, a face where they have it, the greatest share of
   the limit that diffusion and sources take, and how many fluxes it has limited. */
typedef struct {
  vec cfl, face, share, limited;
} Measured;

INLINE double *place_of_measured(const Work *w) { return w->step->measured + (w->instruction * w->step->blocks + w->block) * 4 * WIDTH; }

INLINE Measured measured_so_far(const Work *w) {
  const double *kept = place_of_measured(w);
  return (Measured){pack(kept, 0), pack(kept, 1), pack(kept, 2), pack(kept, 3)};
}

INLINE void keep_measured(const Work *w, Measured measured) {
  double *kept = place_of_measured(w);
  set_pack(kept, 0, measured.cfl), set_pack(kept, 1, measured.face), set_pack(kept, 2, measured.share), set_pack(kept, 3, measured.limited);
}

INLINE link slot_of(const Work *w, int i) { return w->mesh.slot[in_rings(w, i)]; }
INLINE int64_t listed(const Work *w, int j) { return (int64_t)w->tile.first_face + j; }
INLINE vec cell_shape(const Work *w, int i, int k) { return shared_pack(geometry(w, i), k); }
INLINE vec face_shape(const Work *w, int j, int k) { return shared_pack(w->mesh.face_geometry, listed(w, j) * FACE_GEOMETRY + k); }

/* These read one row of scratch: in a cell, in the cell on one side of a face, and on a cell's own side of its face. */
INLINE vec in_cell(const Work *w, int row, int array, int i) { return pack(scratch_of(w, row, array), i); }
INLINE vec beside(const Work *w, int row, int array, int j, int side) { return at(w, scratch_of(w, row, array), w->mesh.beside[2 * listed(w, j) + side]); }
INLINE vec at_own_side(const Work *w, int row, int array, int i, int f) { return at(w, scratch_of(w, row, array), w->mesh.side[owned(w, i) * FACES + f]); }
