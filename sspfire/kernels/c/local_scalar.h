/* What local.c does at each tick for a conservation system, whose speeds are known beforehand. */

/* DG1 limits a copy, since a repeat must start from the same value. Returns the state that the stage then reads. */
INLINE const double *limited(Work *w, const Tick *tick, int stage, const double *in) {
  if (COMPONENTS == 1) return in;
  double *copy = state_of(w, tick->plan, LIMITED + stage), tail[VALUES][PACK];
  copy_tail(w, tick->plan, copy, tail, 0);
  FOR_EACH(w, inner, i) EACH(c, VALUES) set_pack(copy, place_of(w, c, i), pack(in, place_of(w, c, i)));
  FOR_VARIABLES(w, v) limit_tile(w, copy);
  copy_tail(w, tick->plan, copy, tail, 1);
  fill_halo_and_ghosts(w, tick, LIMITED + stage);
  return copy;
}

INLINE void run_stage(Work *w, const Instruction *next, double *out, double *in, const Terms *terms, void *context) {
  const Tick *tick = context;
  const Plan *plan = tick->plan;
  const int stage = next->input;
  go_to(w, 0);
  w->fractions = plan->own, w->cells_begun = plan->begun;
  w->mesh.scratch += stage * plan->scratch_size;
  choose_cells(w, plan, stage, tick->level);
  fill_halo_and_ghosts(w, tick, START + stage);
  FOR_VARIABLES(w, v) copy_means(w, in);
  const double *traced = limited(w, tick, stage, in);
  FOR_VARIABLES(w, v) prepare(w);

  const int32_t *listed = w->listed.inner, *count = plan->count + (stage * PASSES + INNER) * (plan->finest + 2);
  double tail[VALUES][PACK];
  copy_tail(w, plan, out, tail, 0);
  for (int l = tick->level; l <= plan->finest; l++) { /* a cell of level l is visited 2^l times, and so weighs that much less */
    w->listed.inner = listed + count[l + 1], w->tile.inner = count[l] - count[l + 1];
    w->influence = ldexp(next->influence, -l);
    accumulate(tick->gained, advance(w, out, traced, terms), w->influence);
  }
  copy_tail(w, plan, out, tail, 1);
}

/* Each lane adds the repeats that it needs itself, and no others, so its bits depend on no other lane. A substep that
   ends with this tick takes the average of its repeats. The tick ends at the time `now`. */
INLINE void average_repeats(Work *w, const Plan *plan, int level, int next_level, double now, double dt) {
  double *start = state_of(w, plan, START), *end = state_of(w, plan, END), *sum = state_of(w, plan, SUM);
  const vec begun = all(ldexp(1.5, -level)), ending = all(ldexp(1.5, -next_level));
  choose_cells(w, plan, 1, level);
  FOR_EACH(w, inner, i) {
    vec visit = pack(plan->visit, i), weight = visit / pack(plan->own, i);
    EACH(c, VALUES) {
      const int64_t place = place_of(w, c, i);
      vec before = pack(sum, place), change = pack(end, place) - pack(start, place);
      set_pack(sum, place, if_less(visit, begun, mul_add(weight, change, before), before));
    }
  }
  choose_cells(w, plan, 0, next_level);
  FOR_EACH(w, read, i) {
    if (i * PACK >= plan->owned) continue;
    vec own = pack(plan->own, i);
    if (CHANGES_VOLUME) set_pack(plan->begun, i, pack(plan->begun, i) + if_less(own, ending, own, all(0)));
    for (int64_t k = 0; k < plan->thresholds; k++) EACH(v, ALL_VARIABLES) {
      const int64_t place = place_of(w, v * COMPONENTS + MEAN, i);
      const vec old = pack(start, place), length = if_less(own, ending, own * dt, all(0));
      extend_pack((const Exposed *)plan->exposed + k, place, old, old + pack(sum, place), now - length, length);
    }
    EACH(c, VALUES) {
      const int64_t place = place_of(w, c, i);
      set_pack(start, place, if_less(own, ending, pack(start, place) + pack(sum, place), pack(start, place)));
      set_pack(sum, place, if_less(own, ending, all(0), pack(sum, place)));
    }
  }
}
