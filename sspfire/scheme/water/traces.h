/* The depth, the level, the velocity and the tracers at each face of each cell. stage.py is the twin. */
#pragma once
#include "water_work.h"

INLINE void load_means(const Work *w) {
  for (int64_t i = 0; i < w->patch->loaded; i++) {
    const link slot = w->mesh->slot[w->patch->loaded_at + i];
    const vec depth = at(w, w->input, slot), inverse = quotient(all(1), most(depth, all(w->film)));
    set_pack(array(w, MEANS), i, depth);
    set_pack(array(w, MEANS + 1), i, depth + datum(w, BED, slot));
    EACH(k, 2) set_pack(array(w, MEANS + 2 + k), i, inverse * at(w, w->input + (1 + k) * w->slots, slot));
    EACH(k, TRACERS) set_pack(array(w, MEANS + 4 + k), i, at(w, w->input + (3 + k) * w->slots, slot));
  }
}

/* The least level round a cell. One that lies behind a crest counts as no lower than the crest. */
INLINE vec lowest_level_in_sight(const Work *w, int64_t i, vec level, vec low) {
  const link slot = w->mesh->slot[w->patch->loaded_at + i];
  if (!any_less(low, datum_in_row(w, CRESTS_OF_CELL, FACES, slot))) return low;
  low = level;
  EACH(f, FACES) {
    const vec other = at(w, array(w, MEANS + 1), neighbours(w, i)[f]), crest = datum_in_row(w, CRESTS_OF_CELL, f, slot);
    low = least(low, most(other, crest));
  }
  return low;
}

/* The range of each mean and its neighbours', and the plane's offsets at all faces but the last, as yet unlimited. */
INLINE void find_plane(const Work *w, int64_t i, int is_sloped) {
  const link *neighbour = neighbours(w, i);
  const double *shape = cell_shape(w, i);
  vec ahead[SLOPED][FACES], rise = all(0), drop = all(0);
  EACH(v, SLOPED) {
    const vec mean = pack(array(w, MEANS + v), i);
    vec low = mean, high = mean;
    EACH(f, FACES) {
      const vec other = at(w, array(w, MEANS + v), neighbour[f]);
      low = least(low, other), high = most(high, other), ahead[v][f] = other - mean;
    }
    if (v == 1 && has(w, CRESTS_OF_CELL)) low = lowest_level_in_sight(w, i, mean, low);
    set_pack(array(w, LOWS + v), i, low);
    set_pack(array(w, HIGHS + v), i, high);
    EACH(f, is_sloped * (FACES - 1)) {
      vec offset = shared_pack(shape, TO_FACES + f * FACES) * ahead[v][0];
      EACH(k, FACES - 1) offset = mul_add(shared_pack(shape, TO_FACES + f * FACES + k + 1), ahead[v][k + 1], offset);
      set_pack(traces(w, v) + f * ROOM, i, offset);
    }
  }
  if (!is_sloped) return;
  EACH(f, FACES) {
    const vec step = ahead[1][f] - ahead[0][f];
    rise = most(rise, step), drop = most(drop, -step);
  }
  set_pack(array(w, RISE), i, rise);
  set_pack(array(w, STEP), i, most(rise, drop));
}

/* The last offset comes from the others, so that rounding cannot raise them all. */
INLINE void plane(const Work *w, int v, int64_t i, vec offset[FACES]) {
  offset[FACES - 1] = all(0);
  EACH(f, FACES - 1) {
    offset[f] = pack(traces(w, v) + f * ROOM, i);
    offset[FACES - 1] -= FACES == 3 ? offset[f] : shared_pack(cell_shape(w, i), TO_LAST + f) * offset[f];
  }
}

/* What the limiter allows at each face of a cell. `near_low` leaves out the second ring, and `lowest` is the least. */
typedef struct {
  vec low[FACES], high[FACES], near_low, lowest;
} Ranges;

INLINE void find_ranges(const Work *w, int v, int64_t i, const link *neighbour, Ranges *ranges) {
  const vec near_low = pack(array(w, LOWS + v), i), near_high = pack(array(w, HIGHS + v), i);
  ranges->near_low = ranges->lowest = near_low;
  EACH(f, FACES) {
    ranges->low[f] = least(near_low, at(w, array(w, LOWS + v), neighbour[f]));
    ranges->high[f] = most(near_high, at(w, array(w, HIGHS + v), neighbour[f]));
    ranges->lowest = least(ranges->lowest, ranges->low[f]);
  }
}

/* Lower ground behind a bank must not widen the level's ranges. Otherwise a pond would take on the slope of its banks
   and run against them for ever, and a bank would slope down under the pond's level and let it out. */
INLINE void respect_banks(const Work *w, int64_t i, const link *neighbour, Ranges *ranges) {
  const vec depth = pack(array(w, MEANS), i), bed = pack(array(w, MEANS + 1), i) - depth;
  const vec blur = mul_add(all(SHALLOW), depth, all(w->film));
  if (!any_less(depth, mul_add(all(2), blur, pack(array(w, RISE), i))) && !any_less(ranges->lowest, bed)) return;
  const vec inverse = quotient(all(1), blur);
  EACH(f, FACES) {
    const vec other_depth = at(w, array(w, MEANS), neighbour[f]), other_level = at(w, array(w, MEANS + 1), neighbour[f]);
    const vec is_behind_bank = 1 - clamp((depth - (other_level - other_depth - bed)) * inverse, all(0), all(1));
    const vec is_bank = clamp(mul_add(all(-BANK), depth, other_depth) * inverse, all(0), all(1));
    const vec low = mul_add(is_behind_bank, ranges->near_low - ranges->low[f], ranges->low[f]);
    ranges->low[f] = mul_add(is_bank, positive(least(bed, at(w, array(w, LOWS + 1), neighbour[f])) - low), low);
  }
}

/* Beside an open boundary, the level's ranges take in the level outside, by up to twice the step in the bed. Otherwise
   the last cell of a slope would be an extremum, and so be flat, and runoff would pile up in it. */
INLINE void take_in_outside(const Work *w, int64_t i, Ranges *ranges) {
  if (!has(w, LOWEST_OUTSIDE) || !RARELY(any_less(all(0), shared_pack(cell_shape(w, i), TOUCHES_BOUNDARY)))) return;
  const link slot = w->mesh->slot[w->patch->loaded_at + i];
  const vec level = pack(array(w, MEANS + 1), i), reach = 2 * pack(array(w, STEP), i);
  const vec low = most(datum(w, LOWEST_OUTSIDE, slot), level - reach);
  const vec high = least(datum(w, HIGHEST_OUTSIDE, slot), level + reach);
  EACH(f, FACES) ranges->low[f] = least(ranges->low[f], low), ranges->high[f] = most(ranges->high[f], high);
  ranges->near_low = least(ranges->near_low, low), ranges->lowest = least(ranges->lowest, low);
}

/* Scales the offsets by `factor` or less, so that the traces lie within their ranges. */
INLINE void limit(const Work *w, int v, int64_t i, const Ranges *ranges, vec factor, vec offset[FACES]) {
  const vec mean = pack(array(w, MEANS + v), i);
  EACH(f, FACES) factor = least(quotient(if_minus(offset[f], ranges->low[f], ranges->high[f]) - mean, offset[f]), factor);
  EACH(f, FACES) offset[f] *= factor;
}

INLINE void store_traces(const Work *w, int v, int64_t i, const vec offset[FACES]) {
  const vec mean = pack(array(w, MEANS + v), i);
  EACH(f, FACES) set_pack(traces(w, v) + f * ROOM, i, v ? mean + offset[f] : positive(mean + offset[f]));
}

/* The level's trace less the depth's implies a bed. Both slopes shrink until that is no higher than the real bed nearby. */
INLINE void remove_false_dams(const Work *w, int64_t i, vec depth, vec of_depth[FACES], vec of_level[FACES]) {
  const vec allowed = mul_add(all(BED_SLACK), depth, pack(array(w, RISE), i));
  vec implied = allowed;
  EACH(f, FACES) implied = most(implied, shared_pack(cell_shape(w, i), IS_INTERIOR + f) * (of_level[f] - of_depth[f]));
  const vec factor = if_less(allowed, implied, quotient(allowed, implied), all(1));
  EACH(f, FACES) of_depth[f] *= factor, of_level[f] *= factor;
}

INLINE void find_traces(const Work *w, int64_t i) {
  link neighbour[FACES];
  EACH(f, FACES) neighbour[f] = neighbours(w, i)[f];
  const vec depth = most(pack(array(w, MEANS), i), all(NO_WATER)), inverse = quotient(all(1), depth);
  vec offset[FACES], of_level[FACES], excess[FACES];
  Ranges ranges;
  plane(w, 0, i, offset);
  find_ranges(w, 0, i, neighbour, &ranges);
  limit(w, 0, i, &ranges, all(1), offset);
  const vec lowest = ranges.lowest;
  plane(w, 1, i, of_level);
  find_ranges(w, 1, i, neighbour, &ranges);
  take_in_outside(w, i, &ranges);
  respect_banks(w, i, neighbour, &ranges);
  limit(w, 1, i, &ranges, all(1), of_level);
  remove_false_dams(w, i, depth, offset, of_level);
  store_traces(w, 0, i, offset);
  store_traces(w, 1, i, of_level);
  EACH(f, FACES) excess[f] = (FACES == 3 ? all(1. / 3) : shared_pack(cell_shape(w, i), WEIGHTS + f)) * inverse * offset[f];
  const vec u = pack(array(w, MEANS + 2), i), v = pack(array(w, MEANS + 3), i), head = mul_add(u, u, v * v) * (STEEP / w->g);
  const vec enough = mul_add(head * inverse, pack(array(w, STEP), i), SHALLOW * most(depth, all(w->film)));
  vec offshore = least(quotient(lowest, enough), all(1));
  if (has(w, CRESTS_OF_CELL)) { /* The velocity jumps at a weir, so it has no slope beside a crest of half the depth. */
    const vec crest = datum_in_row(w, CRESTS_OF_CELL, FACES, w->mesh->slot[w->patch->loaded_at + i]);
    const vec over_crest = clamp(pack(array(w, MEANS + 1), i) - crest, all(0), depth);
    offshore = least(offshore, positive(mul_add(4 * over_crest, inverse, all(-2))));
  }
  EACH(k, SLOPED - 2) {
    plane(w, 2 + k, i, offset);
    vec shift = all(0);
    EACH(f, FACES) shift = mul_add(excess[f], offset[f], shift);
    EACH(f, FACES) offset[f] -= shift;
    find_ranges(w, 2 + k, i, neighbour, &ranges);
    limit(w, 2 + k, i, &ranges, k < 2 ? offshore : least(lowest * inverse / SHALLOW, all(1)), offset);
    store_traces(w, 2 + k, i, offset);
  }
}
