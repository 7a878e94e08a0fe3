/* Stages of all cells together, one block of members after another. */
#include "stages.h"

static __attribute__((noinline)) void euler_block(Work w, double *out, const double *in, const Terms *terms, double in_budget) {
  FOR_GROUPS(&w) {
    if (LAYERS > 1) enter_layer(&w, w.first < LAYERS ? w.first : 0); /* layers go through the mesh one by one */
    for (int64_t t = 0; t < w.mesh.tiles; t++) {
      go_to(&w, t);
      const Budget gained = stage_tile(&w, out, in, terms);
      if (!MEASURES_CFL || out) add_to_budget(&w, gained, in_budget);
    }
  }
}

/* In place, which is safe because it reads means and writes offsets. Backwards, so that it starts with what the stage
   left in the cache, and ends with what the next one starts with. */
static __attribute__((noinline)) void limit_block(Work w, double *state) {
  FOR_GROUPS(&w) for (int64_t t = w.mesh.tiles; LIMITS_STAGES && t--;) {
    go_to(&w, t);
    FOR_VARIABLES(&w, v) {
      copy_means(&w, state);
      limit_tile(&w, state);
    }
#if IS_HYPERBOLIC
    make_corners_admissible(&w, state);
#endif
  }
}

INLINE void join_all_fields(const Work *w) {
#if JOINS_FIELDS
  for (int64_t i = 0; i < w->mesh.face_packs; i++) {
    const Face face = joined_fields(w, i * WIDTH);
    EACH(j, JOINED) set_pack(w->mesh.joined, j * w->mesh.face_packs + i, face.c[j]);
  }
#endif
}

/* An instruction that only takes an average. */
static __attribute__((noinline)) void average_block(Work w, double *out, const double *in, const Terms *terms) {
#if CHANGES_VOLUME
  FOR_GROUPS(&w) for (int64_t t = 0; t < w.mesh.tiles; t++) {
    go_to(&w, t);
    FOR_VARIABLES(&w, v) for (int c = 0; c < COMPONENTS; c++) FOR_EACH(&w, inner, i) put_average(&w, i, c, out, get(&w, i, c, in), *terms);
  }
#else
  for (int64_t i = block_start(&w); i < block_start(&w) + VALUES * w.mesh.slot_packs; i++) {
    vec x = pack(in, i), sum = x;
    for (int64_t k = 0; k < terms->count; k++) sum = mul_add(all(terms->weight[k]), pack(terms->state[k], i) - x, sum);
    set_pack(out, i, sum);
  }
#endif
}

/* `context` points to the instruction for which the fields were last joined. */
INLINE void run_stage(Work *w, const Instruction *next, double *out, double *in, const Terms *terms, void *context) {
  const Instruction **joined = context;
  if (next->is_euler || IS_BALANCE) { /* An average that is weighted by the density is a stage of length zero. */
    if (!*joined || (*joined)->drift != next->drift || (*joined)->noise != next->noise) join_all_fields(w);
    *joined = next;
    fill_ghosts(w, in);
    euler_block(*w, out, in, terms, next->in_budget);
  } else {
    average_block(*w, out, in, terms);
  }
  if (next->completes) limit_block(*w, out);
}

/* Some instructions in a row. A block goes through them all while it is in the cache. */
void run(const Mesh *mesh, Step *step, const Program *program, int64_t first, int64_t count, double dt) {
  unsigned mode = flush_subnormals();
  for (int64_t block = 0; block < step->blocks; block++) {
    const Instruction *joined = 0;
    run_stages(mesh, step, program, first, count, block, dt, &joined);
  }
  restore_subnormals(mode);
}

/* Measure the CFL number that a stage would have at the start of the substep, and change no cell. */
void measure_cfl(const Mesh *mesh, Step *step, double *state, double dt, double noise) {
  unsigned mode = flush_subnormals();
  for (int64_t block = 0; MEASURES_CFL && block < step->blocks; block++) {
    Work w = start_block(mesh, step, block, dt, noise);
    w.elapsed = w.begun;
    fill_ghosts(&w, state);
    euler_block(w, 0, state, &(Terms){0}, 0);
  }
  restore_subnormals(mode);
}

void limit(const Mesh *mesh, Step *step, double *state) {
  unsigned mode = flush_subnormals();
  for (int64_t block = step->blocks; block--;) limit_block(start_block(mesh, step, block, 0, 0), state);
  restore_subnormals(mode);
}
