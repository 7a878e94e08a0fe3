/* The depth, the level, the velocity and the tracers at each face of each cell. stage.py is the twin. */
#pragma once
#include "water_work.h"

INLINE void load_means(const Work *w) {
  for (int64_t i = 0; i < w->patch->loaded; i++) {
    const link slot = w->mesh->slot[w->patch->loaded_at + i];
    const vec depth = at(w, w->input, slot), inverse = quotient(all(1), most(depth, all(w->dry)));
    set_pack(array(w, MEANS), i, depth);
    set_pack(array(w, MEANS + 1), i, depth + datum(w, BED, slot));
    EACH(k, 2) set_pack(array(w, MEANS + 2 + k), i, inverse * at(w, w->input + (1 + k) * w->slots, slot));
    EACH(k, TRACERS) set_pack(array(w, MEANS + 4 + k), i, at(w, w->input + (3 + k) * w->slots, slot));
  }
}

/* The range of each mean and its neighbours', and the plane's offsets at all faces but the last, as yet unlimited. */
INLINE void find_plane(const Work *w, int64_t i, int is_sloped) {
  const link *neighbour = neighbours(w, i);
  const double *shape = cell_shape(w, i);
  vec ahead[SLOPED][FACES], step = all(0);
  EACH(v, SLOPED) {
    const vec mean = pack(array(w, MEANS + v), i);
    vec low = mean, high = mean;
    EACH(f, FACES) {
      const vec other = at(w, array(w, MEANS + v), neighbour[f]);
      low = least(low, other), high = most(high, other), ahead[v][f] = other - mean;
    }
    set_pack(array(w, LOWS + v), i, low);
    set_pack(array(w, HIGHS + v), i, high);
    EACH(f, is_sloped * (FACES - 1)) {
      vec offset = shared_pack(shape, TO_FACES + f * FACES) * ahead[v][0];
      EACH(k, FACES - 1) offset = mul_add(shared_pack(shape, TO_FACES + f * FACES + k + 1), ahead[v][k + 1], offset);
      set_pack(traces(w, v) + f * ROOM, i, offset);
    }
  }
  EACH(f, FACES) step = most(step, magnitude(ahead[1][f] - ahead[0][f]));
  if (is_sloped) set_pack(array(w, STEP), i, step);
}

/* The last offset comes from the others, so that rounding cannot raise them all. */
INLINE void plane(const Work *w, int v, int64_t i, vec offset[FACES]) {
  offset[FACES - 1] = all(0);
  EACH(f, FACES - 1) {
    offset[f] = pack(traces(w, v) + f * ROOM, i);
    offset[FACES - 1] -= FACES == 3 ? offset[f] : shared_pack(cell_shape(w, i), TO_LAST + f) * offset[f];
  }
}

/* Scales the offsets by `factor` or less, and stores the traces. Returns the least mean that the limiter has read. */
INLINE vec limit(const Work *w, int v, int64_t i, const link *neighbour, vec factor, vec offset[FACES]) {
  const vec mean = pack(array(w, MEANS + v), i);
  const vec near_low = pack(array(w, LOWS + v), i), near_high = pack(array(w, HIGHS + v), i);
  vec lowest = near_low;
  EACH(f, FACES) {
    const vec low = least(near_low, at(w, array(w, LOWS + v), neighbour[f]));
    const vec high = most(near_high, at(w, array(w, HIGHS + v), neighbour[f]));
    lowest = least(lowest, low);
    factor = least(quotient(if_minus(offset[f], low, high) - mean, offset[f]), factor);
  }
  EACH(f, FACES) {
    offset[f] *= factor;
    set_pack(traces(w, v) + f * ROOM, i, v ? mean + offset[f] : positive(mean + offset[f]));
  }
  return lowest;
}

INLINE void find_traces(const Work *w, int64_t i) {
  link neighbour[FACES];
  EACH(f, FACES) neighbour[f] = neighbours(w, i)[f];
  const vec depth = most(pack(array(w, MEANS), i), all(NO_WATER)), inverse = quotient(all(1), depth);
  vec offset[FACES], excess[FACES];
  plane(w, 0, i, offset);
  const vec lowest = limit(w, 0, i, neighbour, all(1), offset);
  EACH(f, FACES) excess[f] = (FACES == 3 ? all(1. / 3) : shared_pack(cell_shape(w, i), WEIGHTS + f)) * inverse * offset[f];
  plane(w, 1, i, offset);
  limit(w, 1, i, neighbour, all(1), offset);
  const vec u = pack(array(w, MEANS + 2), i), v = pack(array(w, MEANS + 3), i), head = mul_add(u, u, v * v) * (STEEP / w->g);
  const vec enough = mul_add(head * inverse, pack(array(w, STEP), i), SHALLOW * most(depth, all(w->dry)));
  const vec offshore = least(quotient(lowest, enough), all(1));
  EACH(k, SLOPED - 2) {
    plane(w, 2 + k, i, offset);
    vec shift = all(0);
    EACH(f, FACES) shift = mul_add(excess[f], offset[f], shift);
    EACH(f, FACES) offset[f] -= shift;
    limit(w, 2 + k, i, neighbour, k < 2 ? offshore : least(lowest * inverse / SHALLOW, all(1)), offset);
  }
}
