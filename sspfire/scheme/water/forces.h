/* What changes the water within one pack of cells, and the average that ends a stage. stage.py is the twin. */
#pragma once
#include "hll.h"

/* What is left of a discharge after Manning's friction, taken implicitly. `friction` is dt g n^2. */
INLINE vec after_friction(vec friction, vec x, vec y, vec depth) {
  const vec r = inverse_cube_root(depth), cube = r * r * r;
  const vec drag = friction * root(mul_add(x, x, y * y)) * (cube * cube * r);
  return quotient(all(2), 1 + root(mul_add(all(4), drag, all(1))));
}

/* Opposes the slope's force, `lost`, on fast water that does not flow through its cell. Such water cannot pass the sills
   ahead, or is the last of a cell that drains, and the slope would speed it up for ever. */
INLINE void hold_back(const Work *w, int64_t i, const link *side, vec depth, vec lost[2]) {
  const vec u = pack(array(w, MEANS + 2), i), v = pack(array(w, MEANS + 3), i), step = pack(array(w, STEP), i);
  const vec square = mul_add(u, u, v * v), falling = mul_add(all(w->g), step + depth, all(NO_WATER));
  if (!any_less(falling, square)) return;
  const double *shape = cell_shape(w, i);
  vec ahead = all(NO_WATER), passing = all(0), arriving = all(0);
  EACH(f, FACES) {
    const vec outward = mul_add(u, shared_pack(shape, NORMALS + f), v * shared_pack(shape, NORMALS + FACES + f));
    ahead += positive(outward);
    passing = mul_add(positive(outward), at(w, fluxes(w, PASSING), side[f]), passing);
    arriving = mul_add(positive(-outward), at(w, fluxes(w, ARRIVING), side[f]), arriving);
  }
  const vec held = least(positive(depth - quotient(least(PASSABLE * passing, REFILLED * arriving), ahead)), step) * clamp(square - falling, all(0), falling);
  const vec work = positive(-mul_add(u, lost[0], v * lost[1]));
  const vec against = if_less(falling, square, 2 * held / most(depth * falling, all(NO_WATER)) * quotient(work, square), all(0));
  lost[0] += against * u, lost[1] += against * v;
}

/* Coriolis's force, the wind, and the term in the noise's gradient, on the discharge of q. */
INLINE void add_forces(const Work *w, int64_t i, const vec *q, vec momentum[2]) {
  const int64_t own = w->patch->first + i;
  vec moved[2] = {w->dt * q[1], w->dt * q[2]};
  if (has(w, NOISE_X)) {
    const double *shape = cell_shape(w, i);
    const double *own_shape = w->mesh->own_shape + own * OWN_SHAPE * PACK;
    EACH(f, FACES) {
      const link face = w->mesh->face_of[own * FACES + f];
      const vec by[2] = {w->noise * datum(w, NOISE_X, face), w->noise * datum(w, NOISE_Y, face)};
      const vec turned = shared_pack(own_shape, INVERSE_AREA) * mul_add(q[1], by[0], q[2] * by[1]);
      EACH(k, 2) {
        moved[k] = mul_add(shared_pack(shape, WEIGHTS + f) * q[0], by[k], moved[k]);
        momentum[k] = mul_add(-shared_pack(shape, NORMALS + k * FACES + f), turned, momentum[k]);
      }
    }
  }
  if (has(w, CORIOLIS)) {
    const vec f = datum(w, CORIOLIS, own * WIDTH);
    momentum[0] += f * moved[1], momentum[1] -= f * moved[0];
  }
  if (has(w, STRESS_X)) EACH(k, 2) momentum[k] += w->dt * datum(w, STRESS_X + k, own * WIDTH);
}

/* The EM stage of one pack of cells, in place. */
INLINE void update(const Work *w, int64_t i, const double *added, vec q[VARIABLES], Findings *found) {
  const int64_t own = w->patch->first + i;
  const link *side = w->mesh->side + own * FACES;
  const double *shape = w->mesh->own_shape + own * OWN_SHAPE * PACK;
  const vec inverse_area = shared_pack(shape, INVERSE_AREA), level = pack(array(w, MEANS + 1), i);
  vec lost[VARIABLES] = {all(0)}, momentum[2];
  EACH(f, FACES) {
    const vec head = (pack(traces(w, 0) + f * ROOM, i) + q[0]) * (pack(traces(w, 1) + f * ROOM, i) - level);
    EACH(k, 2) lost[1 + k] = mul_add(shared_pack(cell_shape(w, i), NORMALS + k * FACES + f), head, lost[1 + k]);
  }
  EACH(k, 2) lost[1 + k] *= w->dt * (w->g / 2);
  hold_back(w, i, side, q[0], lost + 1);
  EACH(f, FACES) {
    const vec water = at(w, fluxes(w, 0), side[f]);
    lost[0] += water;
    EACH(k, 2) lost[1 + k] += at(w, fluxes(w, 1 + k), side[f]);
    EACH(k, TRACERS) lost[3 + k] = mul_add(water, at(w, fluxes(w, 3 + k), side[f]) - q[3 + k], lost[3 + k]);
  }
  const vec rain = has(w, RAIN) ? w->dt * datum(w, RAIN, own * WIDTH) : all(0);
  const vec depth = mul_add(-inverse_area, lost[0], q[0]) + rain;
  found->rained = mul_add(rain, shared_pack(shape, AREA), found->rained);
  EACH(k, 2) momentum[k] = mul_add(-inverse_area, lost[1 + k], q[1 + k]);
  add_forces(w, i, q, momentum);
  vec left = clamp(mul_add(depth, all(1 / w->film), all(-1)), all(0), all(1));
  left *= left;
  if (has(w, FRICTION))
    left *= after_friction(w->dt * datum(w, FRICTION, own * WIDTH), momentum[0], momentum[1], most(depth, all(w->film)));
  EACH(k, TRACERS) {
    vec gained = mul_add(-inverse_area, lost[3 + k], -(rain * q[3 + k]));
    if (added) gained += pack(added + (w->block * VARIABLES + 3 + k) * w->slots, own);
    q[3 + k] += gained / most(depth, all(NO_WATER));
  }
  q[0] = depth;
  EACH(k, 2) q[1 + k] = left * momentum[k] + 0.0; /* never -0, which a patch that lies dry would not give */
}

/* It is h c that is averaged. */
INLINE void average(const Work *w, int64_t own, int64_t terms, const double *weights, const double *const *others, vec q[VARIABLES]) {
  vec change[VARIABLES] = {all(0)};
  for (int64_t t = 0; t < terms; t++) {
    const double *other = others[t] + w->block * VARIABLES * w->slots;
    EACH(v, VARIABLES) {
      const vec weight = v < 3 ? all(weights[t]) : weights[t] * pack(other, own);
      change[v] = mul_add(weight, pack(other + v * w->slots, own) - q[v], change[v]);
    }
  }
  q[0] += change[0];
  EACH(k, 2) q[1 + k] = if_less(all(w->film), q[0], q[1 + k] + change[1 + k], all(0));
  EACH(k, TRACERS) q[3 + k] += change[3 + k] / most(q[0], all(NO_WATER));
}
