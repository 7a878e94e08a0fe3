/* One step of one block, in which each cell takes its own power of two of SSP22 substeps. docs/steps.md has the scheme.

   Time goes in ticks of the finest substep. A tick has the level l if it starts substeps of 2^-l of the step, and no
   longer ones. All cells make one tile, and each of the two stages keeps its own scratch from tick to tick, so a pass
   visits only the cells whose inputs have changed. kernels/local.py finds those. */
#include "passage.h"
#include "stages.h"

enum { READ, RANGED, VERTICES, SLOPED, INNER, INTERIOR_FACES, BOUNDARY_FACES, PASSES };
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
  double *face_cfl, *cell_share; /* a balance system's greatest by listed face and by owned cell, for the whole step */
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
  CHOOSE(interior_faces, INTERIOR_FACES), CHOOSE(faces, BOUNDARY_FACES);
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

#if IS_BALANCE
#include "local_balance.h"
#else
#include "local_scalar.h"
#endif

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

/* Note a balance system's CFL numbers at the start of the step. The plan's lists must hold all cells, at the level 0. */
void local_measure(const Mesh *mesh, Step *step, const Program *program, const Plan *plan, int64_t block, double dt) {
#if IS_BALANCE
  unsigned mode = flush_subnormals();
  Work w = start_block(mesh, step, block, dt, 1);
  run_stage(&w, program->instruction, 0, state_of(&w, plan, START), 0, &(Tick){plan, 0, &(Budget){0}});
  restore_subnormals(mode);
#endif
}
