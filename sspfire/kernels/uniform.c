/* A stage of all cells together, tile by tile. */
#include "scheme.h"

void euler(const Mesh *mesh, Step *step, double *out, const double *source, const Terms *terms, double dt,
           double noise) {
  unsigned mode = flush_subnormals();
  for (int64_t block = 0; block < step->blocks; block++) {
    Work w = start_block(mesh, step, block, dt, noise);
    for (int64_t t = 0; t < mesh->tiles; t++) {
      w.tile = mesh->tile[t];
      copy_means(&w, source);
      prepare(&w);
      add_to_budget(&w, advance(&w, out, source, terms));
    }
  }
  restore_subnormals(mode);
}

/* In place, which is safe because it reads means and writes offsets. Backwards, so that it starts with what the stage
   left in the cache, and ends with what the next one starts with. */
void limit(const Mesh *mesh, Step *step, double *state) {
  unsigned mode = flush_subnormals();
  for (int64_t block = step->blocks; block--;) {
    Work w = start_block(mesh, step, block, 0, 0);
    for (int64_t t = mesh->tiles; t--;) {
      w.tile = mesh->tile[t];
      copy_means(&w, state);
      limit_tile(&w, state);
    }
  }
  restore_subnormals(mode);
}
