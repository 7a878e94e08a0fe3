/* Gather a step's data for one block of members. */
#pragma once
#include "work.h"

INLINE void enter_layer(Work *w, int layer) {
  EACH(k, FIELDS) w->field[k] = w->step->field[layer * FIELDS + k] + (field_is_shared[k] ? 0 : w->block * w->mesh.face_packs * WIDTH);
}

INLINE Work start_block(const Mesh *mesh, Step *step, int64_t block, double dt, double noise) {
  Work w = {.mesh = *mesh, .step = step, .block = block, .block_in_state = IS_LOCAL ? 0 : block};
#define OF_BLOCK(name, row) of_members(step->name, (row) * step->blocks + block)
  enter_layer(&w, 0);
  EACH(k, FIELDS) w.weight[k] = OF_BLOCK(amount, k) * (field_is_noise[k] ? noise : dt);
  EACH(k, PARAMETERS) w.parameter[k] = OF_BLOCK(parameter, k);
  for (int k = 0; k < SOURCE_TERMS; k++) w.source_weight[k] = OF_BLOCK(source_amount, k) * (source_is_noise[k] ? noise : dt);
  for (int k = 0; k < RELEASE_TERMS; k++) w.release_weight[k] = OF_BLOCK(release_rate, k) * dt;
  if (HAS_OWN_RELEASES) w.own_release_weight = OF_BLOCK(fraction, 0) * dt;
  if (CHANGES_VOLUME || IS_BALANCE) w.begun = OF_BLOCK(begun, 0), w.extent = OF_BLOCK(extent, 0);
  if (MEASURES_CFL) w.dt = dt * OF_BLOCK(fraction, 0), w.is_unused = OF_BLOCK(fraction, 0) == 0;
  for (int k = 0; k < NOISE_FLUXES; k++) w.increment[k] = OF_BLOCK(increment, k) * noise;
  if (IS_BALANCE) w.noise = noise * w.extent, w.moves = dt != 0 || noise != 0;
  for (int k = 0; k < REACTION_TERMS; k++)
    w.reaction_weight[k] = OF_BLOCK(reaction_amount, k) * (reaction_mode[k] < 0 ? 1 : reaction_mode[k] ? noise : dt);
  EACH(v, ALL_VARIABLES) w.diffusivity[v] = OF_BLOCK(diffusivity, v) * dt;
  EACH(v, ALL_VARIABLES)
    w.bounds[v] = (Bounds){OF_BLOCK(low, v), OF_BLOCK(high, v), OF_BLOCK(floor, v), OF_BLOCK(ceiling, v), OF_BLOCK(tolerance, v)};
  return w;
}
