/* The loop over a method's stages. Each scheme gives stage_tile() and limit_tile(). */
#include "block.h"
#if IS_BALANCE
#include "balance.h"
#elif IS_HYPERBOLIC
#include "hyperbolic.h"
#elif COMPONENTS == 1
#include "fv2.h"
#else
#include "dg1.h"
#endif

enum { VALUES = ALL_VARIABLES * COMPONENTS }; /* in a cell */

/* As in methods/program.py. */
typedef struct {
  int32_t number, target, input, first_term, terms, is_euler, completes;
  double drift, noise, time, influence, in_budget, before, after, averaged;
} Instruction;

typedef struct {
  const Instruction *instruction;
  double *const *registers;
  const double *term_weight, *term_elapsed; /* of one instruction after another */
  const double *const *term_state;
} Program;

/* A block's part of a state: [value][slot][lane]. */
INLINE int64_t block_start(const Work *w) { return w->block_in_state * VALUES * w->mesh.slot_packs; }

/* Once the halo is filled. */
INLINE void fill_ghosts(const Work *w, double *state) {
  for (int c = 0; c < VALUES; c++) {
    double *values = state + (block_start(w) + c * w->mesh.slot_packs) * WIDTH;
    const double *given = w->step->ghost_value + c * w->mesh.ghosts;
    for (int64_t g = 0; g < w->mesh.ghosts; g++)
      EACH(k, LANES) values[(w->mesh.first_ghost + g) * LANES + k] = isnan(given[g]) ? values[w->mesh.ghost_cell[g] * LANES + k] : given[g];
  }
}

INLINE void accumulate(Budget *total, Budget part, double weight) {
  EACH(row, BUDGET_ROWS) EACH(v, VARIABLES) total->gained[row][v] += weight * part.gained[row][v];
}

INLINE void add_to_budget(const Work *w, Budget part, double weight) {
  EACH(row, BUDGET_ROWS) EACH(v, VARIABLES) {
    double *total = w->step->budget + ((row * ALL_VARIABLES + among_all(w, v)) * w->step->blocks + w->block) * WIDTH;
    store(total, load(total) + weight * part.gained[row][v]);
  }
}

/* Each kernel has its own, and passes on what that needs as `context`. */
INLINE void run_stage(Work *w, const Instruction *next, double *out, double *in, const Terms *terms, void *context);

INLINE void run_stages(const Mesh *mesh, Step *step, const Program *program, int64_t first, int64_t count, int64_t block,
                       double dt, void *context) {
  for (const Instruction *next = program->instruction + first; count--; next++) {
    const int32_t k = next->first_term;
    const Terms terms = {next->terms, program->term_weight + k, program->term_elapsed + k, program->term_state + k};
    Work w = start_block(mesh, step, block, next->drift * dt, next->noise);
    w.before = next->before, w.after = next->after, w.averaged = next->averaged;
    w.instruction = next->number, w.influence = next->influence;
    if (IS_BALANCE) w.elapsed = clamp(w.begun + next->time * w.extent, all(0), all(1));
    run_stage(&w, next, program->registers[next->target], program->registers[next->input], &terms, context);
  }
}
