/* What local.c does at each tick for a balance system. Each face's flux is found once, for the whole step, and each of
   its two cells scales that to its own substep. The CFL numbers are noted, and judged once the step has ended. */

/* The time at which some cells take this stage. `begun` and `own` are their shares of the step. */
INLINE vec time_of_stage(const Work *w, const Instruction *next, vec begun, vec own) {
  return clamp(mul_add(mul_add(all(next->time), own, begun), w->extent, w->begun), all(0), all(1));
}

INLINE void measured_face_flux(const Work *w, const Plan *plan, int j, int on_boundary, Budget *budget) {
  Measured measured = {0};
  find_face_flux(w, j, on_boundary, &measured, budget);
  set_pack(plan->face_cfl, j, most(measured.cfl, pack(plan->face_cfl, j)));
}

/* A cell's stage. The budget gets what the whole step would gain at that rate. */
INLINE void update_in_substep(Work *w, const Plan *plan, const Instruction *next, int i, double *out, const double *in, const Terms *terms, Budget *budget) {
  const vec own = pack(plan->own, i), dt = w->dt, noise = w->noise;
  vec q[VARIABLES], held[VARIABLES], added[VARIABLES] = {0};
  Measured measured = {0};
  Budget in_substep = {0};
  w->elapsed = time_of_stage(w, next, pack(plan->begun, i), own);
  load_cell(w, i, in, q, held);
  find_tracer_terms(w, i, q, added, &measured, budget);
  if (DIFFUSION || REACTION_TERMS) set_pack(plan->cell_share, i, most(measured.share, pack(plan->cell_share, i)));
  if (!out) return;
  EACH(v, VARIABLES) added[v] *= own;
  w->dt *= own, w->noise *= own;
  update_cell(w, i, added, q, held, &in_substep);
  w->dt = dt, w->noise = noise;
  const vec repeats = 1 / own;
  EACH(row, BUDGET_ROWS) EACH(v, VARIABLES) if (has_budget[v] && row != BY_INFLOW) budget->gained[row][v] += repeats * in_substep.gained[row][v];
  store_average(w, i, terms, q, held, out);
}

/* Without `out`, the stage is only measured. */
INLINE void run_stage(Work *w, const Instruction *next, double *out, double *in, const Terms *terms, void *context) {
  const Tick *tick = context;
  const Plan *plan = tick->plan;
  const int stage = next->input;
  go_to(w, 0);
  w->fractions = plan->own;
  w->mesh.scratch += stage * plan->scratch_size;
  choose_cells(w, plan, stage, tick->level);
  fill_halo_and_ghosts(w, tick, START + stage);
  w->elapsed = w->begun + w->extent / 2; /* What several cells read must not depend on the tick. */
  load_means(w, in);
  FOR_EACH(w, ranged, i) survey_cell(w, i);
  FOR_EACH(w, sloped, i) reconstruct_cell(w, i);
  FOR_EACH(w, interior_faces, j) measured_face_flux(w, plan, j, 0, 0);
  prepare_tracers_diffusion(w);

  const int32_t *cells = w->listed.inner, *of_cells = plan->count + (stage * PASSES + INNER) * (plan->finest + 2);
  const int32_t *faces = w->listed.faces, *of_faces = plan->count + (stage * PASSES + BOUNDARY_FACES) * (plan->finest + 2);
  for (int l = tick->level; l <= plan->finest; l++) { /* What has the level l is visited 2^l times, and so weighs that much less. */
    Budget gained = {0};
    w->listed.faces = faces + of_faces[l + 1], w->tile.faces = of_faces[l] - of_faces[l + 1];
    FOR_EACH(w, faces, j) {
      const link cell = w->mesh.beside[2 * listed(w, j)];
      w->elapsed = time_of_stage(w, next, at(w, plan->begun, cell), at(w, plan->own, cell));
      measured_face_flux(w, plan, j, 1, &gained);
    }
    accumulate(tick->gained, gained, ldexp(next->influence, -l));
  }
  if (!out && !DIFFUSION && !REACTION_TERMS) return;
  double tail[VALUES][PACK];
  if (out) copy_tail(w, plan, out, tail, 0);
  for (int l = tick->level; l <= plan->finest; l++) {
    Budget gained = {0};
    w->listed.inner = cells + of_cells[l + 1], w->tile.inner = of_cells[l] - of_cells[l + 1];
    w->influence = ldexp(next->influence, -l);
    FOR_EACH(w, inner, i) update_in_substep(w, plan, next, i, out, in, terms, &gained);
    if (out) count_outflows(w);
    accumulate(tick->gained, gained, w->influence);
  }
  if (out) copy_tail(w, plan, out, tail, 1);
}

/* As in local_scalar.h. The density is a sum of terms that are not negative, and for a tracer the mass is averaged. */
INLINE void average_repeats(Work *w, const Plan *plan, int level, int next_level, double now, double dt) {
  double *start = state_of(w, plan, START), *end = state_of(w, plan, END), *sum = state_of(w, plan, SUM);
  const vec begun = all(ldexp(1.5, -level)), ending = all(ldexp(1.5, -next_level));
  choose_cells(w, plan, 1, level);
  FOR_EACH(w, inner, i) {
    const vec visit = pack(plan->visit, i), weight = visit / pack(plan->own, i), density = pack(end, place_of(w, DENSITY, i));
    EACH(v, VARIABLES) {
      const int64_t place = place_of(w, v, i), held = in_reservoir(w, v, i);
      const vec term = v < FIRST_TRACER ? pack(end, place) : density * (pack(end, place) - pack(start, place));
      set_pack(sum, place, if_less(visit, begun, mul_add(weight, term, pack(sum, place)), pack(sum, place)));
      if (HAS_RESERVOIR && has_budget[v])
        set_pack(sum, held, if_less(visit, begun, mul_add(weight, pack(end, held) - pack(start, held), pack(sum, held)), pack(sum, held)));
    }
  }
  choose_cells(w, plan, 0, next_level);
  FOR_EACH(w, read, i) {
    if (i * PACK >= plan->owned) continue;
    const vec own = pack(plan->own, i);
    vec mean[VARIABLES], q[VARIABLES];
    set_pack(plan->begun, i, pack(plan->begun, i) + if_less(own, ending, own, all(0)));
    EACH(v, VARIABLES) mean[v] = pack(sum, place_of(w, v, i));
    stage_value(w, mean, q);
    EACH(k, TRACERS) q[FIRST_TRACER + k] = pack(start, place_of(w, FIRST_TRACER + k, i)) + mean[FIRST_TRACER + k] / most(q[DENSITY], all(NO_MASS));
    EACH(v, VARIABLES) {
      const int64_t place = place_of(w, v, i), held = in_reservoir(w, v, i);
      set_pack(start, place, if_less(own, ending, q[v], pack(start, place)));
      set_pack(sum, place, if_less(own, ending, all(0), mean[v]));
      if (!(HAS_RESERVOIR && has_budget[v])) continue;
      set_pack(start, held, if_less(own, ending, pack(start, held) + pack(sum, held), pack(start, held)));
      set_pack(sum, held, if_less(own, ending, all(0), pack(sum, held)));
    }
  }
}
