/* Shallow water's EM stage and the average that follows it, for all members, patch by patch. */
#include "crossing.h"
#include "forces.h"
#include "traces.h"

/* What holds for some members through one substep. Its arrays are [member], as `findings` are [row][member]. */
typedef struct {
  double g, film;
  const void *data;
  const double *fraction, *extent, *begun;
  double *findings;
} Substep;

/* Nothing can happen in a patch that is dry, with its first ring, unless water comes from the sky or the boundary. */
INLINE int lies_dry(const Work *w) {
  const Patch *p = w->patch;
  for (int64_t i = 0; i < p->sloped; i++) {
    const vec depth = at(w, w->input, w->mesh->slot[p->loaded_at + i]);
    if (any_less(all(0), magnitude(depth))) return 0;
  }
  for (int64_t i = 0; has(w, RAIN) && i < p->own; i++)
    if (any_less(all(0), datum(w, RAIN, (p->first + i) * WIDTH))) return 0;
  for (int64_t j = p->inner_faces; j < p->faces; j++)
    if (any_less(all(WALL), datum(w, EDGE, w->mesh->edge[p->faces_at + j]))) return 0;
  return 1;
}

/* Rows: the greatest CFL number, its face, the rain, and then for the water and each tracer the net gain through the
   boundary, and for each again the inflow alone. */
INLINE void hand_over(Findings found, const Substep *step, int64_t blocks, int64_t block) {
  for (int k = WIDTH - 1; k >= LANES; k--) { /* the cells of one member */
    if (found.cfl[k] > found.cfl[0]) found.cfl[0] = found.cfl[k], found.fastest_face[0] = found.fastest_face[k];
    found.rained[0] += found.rained[k];
    EACH(v, 1 + TRACERS) found.entered[v][0] += found.entered[v][k], found.inflow[v][0] += found.inflow[v][k];
  }
  for (size_t row = 0; row < sizeof found / sizeof(vec); row++) memcpy(step->findings + (row * blocks + block) * LANES, (vec *)&found + row, LANES * sizeof(double));
}

/* Without a `target`, only the findings. With neither dt nor noise, only the average. */
void stage(const Patches *mesh, const Substep *step, double dt, double noise, double time, const double *input,
           const double *added, double *target, int64_t terms, const double *weights, const double *const *others) {
  const unsigned before = flush_subnormals();
  for (int64_t block = 0; block < mesh->blocks; block++) {
    const vec extent = of_members(step->extent, block);
    Work work = {mesh, 0, step->data, mesh->scattered, mesh->scratch, step->g, step->film, block, mesh->slots * LANES,
                 input + block * VARIABLES * mesh->slots * LANES, dt * of_members(step->fraction, block), noise * extent,
                 clamp(of_members(step->begun, block) + time * extent, all(0), all(1))};
    const Work *w = &work;
    Findings found = {all(0)};
    for (int64_t p = 0; p < mesh->count; p++) {
      const Patch *patch = work.patch = (const Patch *)mesh->patch + p;
      const int moves = (dt != 0 || noise != 0) && !lies_dry(w);
      if (moves) {
        load_means(w);
        for (int64_t i = 0; i < patch->sloped; i++) find_plane(w, i, 1);
        for (int64_t i = patch->sloped; i < patch->ranged; i++) find_plane(w, i, 0);
        for (int64_t i = 0; i < patch->sloped; i++) find_traces(w, i);
        for (int64_t j = 0; j < patch->inner_faces; j++) cross_face(w, j, 0, &found);
        for (int64_t j = patch->inner_faces; j < patch->faces; j++) cross_face(w, j, 1, &found);
      }
      for (int64_t i = 0; target && i < patch->own; i++) {
        vec q[VARIABLES];
        EACH(v, VARIABLES) q[v] = pack(w->input + v * w->slots, patch->first + i);
        if (moves) update(w, i, added, q, &found);
        average(w, patch->first + i, terms, weights, others, q);
        EACH(v, VARIABLES) set_pack(target + (block * VARIABLES + v) * w->slots, patch->first + i, q[v]);
      }
    }
    hand_over(found, step, mesh->blocks, block);
  }
  restore_subnormals(before);
}
