/* One step of one block, in which each cell takes its own power of two of SSP22 substeps. docs/steps.md has the scheme.

   Time goes in ticks of the finest substep. A tick has the level l if it starts substeps of 2^-l of the step, and no
   longer ones. All cells make one tile, and each of the two stages keeps its own scratch from tick to tick, so a pass
   visits only the cells whose inputs have changed. kernels/local.py finds those. */
#include "passage.h"
#include "stages.h"

enum { READ, RANGED, VERTICES, SLOPED, INNER, PASSES };
enum { TICKS_BETWEEN_LOOKS = 64 };
enum { START, HALFWAY, END, SUM, LIMITED, STATES = LIMITED + 2 }; /* the first three are SSP22's registers */

typedef struct {
  int64_t finest, shared; /* the finest level, and the finest at which any rank's halo changes */
  int64_t row, scratch_size, owned;
  const int32_t *listed;  /* [stage][pass][row]: packs, the finest first */
  const int32_t *count;   /* [stage][pass][level]: how many have that level or a finer one */
  const double *own, *visit; /* by owned cell: the length of its substep, and the time between its repeats of that */
  double *begun;          /* and the time at which that substep started */
  double *states;         /* [STATES][value][slot][lane] */
  void *exchange;         /* fills a state's halo, given its number */
  void *look_up;          /* is called now and then, and empties `count` if the step is to be given up */
  int64_t thresholds;
  const void *exposed;    /* [threshold]: this block's passage, which each cell's substeps extend */
} Plan;

typedef struct {
  const Plan *plan;
  int level;
  Budget *gained;
} Tick;

INLINE double *state_of(const Work *w, const Plan *plan, int which) { return plan->states + which * VALUES * w->mesh.slot_packs * WIDTH; }
INLINE int64_t place_of(const Work *w, int value, int i) { return value * w->mesh.slot_packs + i; }

INLINE void choose_cells(Work *w, const Plan *plan, int stage, int level) {
#define CHOOSE(set, pass)                                            \
  w->listed.set = plan->listed + (stage * PASSES + pass) * plan->row; \
  w->tile.set = plan->count[(stage * PASSES + pass) * (plan->finest + 2) + level]
  CHOOSE(read, READ), CHOOSE(ranged, RANGED), CHOOSE(vertices, VERTICES), CHOOSE(sloped, SLOPED), CHOOSE(inner, INNER);
}

/* The last pack of owned cells may reach into the halo, which must outlast a pass that writes whole packs. */
INLINE void copy_tail(const Work *w, const Plan *plan, double *state, double kept[VALUES][PACK], int is_back) {
  for (int c = 0; PACK > 1 && c < VALUES; c++) {
    double *tail = state + c * w->mesh.slot_packs * WIDTH + plan->owned;
    memcpy(is_back ? tail : kept[c], is_back ? kept[c] : tail, (-plan->owned & (PACK - 1)) * sizeof(double));
  }
}

INLINE void fill_halo_and_ghosts(const Work *w, const Tick *tick, int which) {
  if (tick->level <= tick->plan->shared) ((void (*)(int64_t))tick->plan->exchange)(which);
  fill_ghosts(w, state_of(w, tick->plan, which));
}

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

INLINE int level_of(const Plan *plan, int64_t tick) {
  return tick % (INT64_C(1) << plan->finest) ? plan->finest - __builtin_ctzll(tick) : 0;
}

/* All of the plan's states but SUM hold q, with its halo. The result is in START. */
void local_step(const Mesh *mesh, Step *step, const Program *program, const Plan *plan, int64_t block, double t, double dt) {
  unsigned mode = flush_subnormals();
  Work w = start_block(mesh, step, block, dt, 1);
  Budget gained[64]; /* summed in pairs, since a steady flow would round the same way at every tick */
  memset(gained, 0, sizeof gained);
  for (int64_t tick = 0; tick < INT64_C(1) << plan->finest; tick++) {
    run_stages(mesh, step, program, 0, 2, block, dt, &(Tick){plan, level_of(plan, tick), gained + plan->finest});
    average_repeats(&w, plan, level_of(plan, tick), level_of(plan, tick + 1), t + dt * ldexp(tick + 1, -plan->finest), dt);
    if (tick % TICKS_BETWEEN_LOOKS == TICKS_BETWEEN_LOOKS - 1) ((void (*)(void))plan->look_up)();
    for (int l = plan->finest; l && l >= level_of(plan, tick + 1); l--) {
      accumulate(gained + l - 1, gained[l], 1);
      gained[l] = (Budget){0};
    }
  }
  add_to_budget(&w, gained[0], 1);
  restore_subnormals(mode);
}
