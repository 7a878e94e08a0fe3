/* Stages of all cells together, one block of members after another. */
#include "scheme.h"

/* As in methods/program.py. */
typedef struct {
  int32_t target, source, terms, is_euler, completes;
  double drift, noise, influence;
} Instruction;

typedef struct {
  int64_t length, first_ghost, ghosts;
  const Instruction *instruction;
  const double *term_weight;             /* of one instruction after another */
  const int32_t *term_register;
  const int32_t *ghost_cell, *is_given; /* a ghost that is not given copies its cell */
  double *const *registers;
  const double **term_states; /* room for one instruction's. clang misaligns vectors beside an array of variable length. */
} Program;

INLINE void join_all_fields(const Work *w) {
  for (int64_t i = 0; JOINS_FIELDS && i < w->mesh.face_packs; i++) {
    vec c[SHAPES];
    join_fields(w, i * WIDTH, c);
    EACH(j, SHAPES) set_pack(w->mesh.joined, j * w->mesh.face_packs + i, c[j]);
  }
}

static __attribute__((noinline)) void euler_block(Work w, double *out, const double *source, const Terms *terms, double influence) {
  for (int64_t t = 0; t < w.mesh.tiles; t++) {
    go_to(&w, t);
    copy_means(&w, source);
    prepare(&w);
    add_to_budget(&w, advance(&w, out, source, terms), influence);
  }
}

/* In place, which is safe because it reads means and writes offsets. Backwards, so that it starts with what the stage
   left in the cache, and ends with what the next one starts with. */
static __attribute__((noinline)) void limit_block(Work w, double *state) {
  for (int64_t t = w.mesh.tiles; LIMITS_STAGES && t--;) {
    go_to(&w, t);
    copy_means(&w, state);
    limit_tile(&w, state);
  }
}

void euler(const Mesh *mesh, Step *step, double *out, const double *source, const Terms *terms, double dt,
           double noise) {
  unsigned mode = flush_subnormals();
  for (int64_t block = 0; block < step->blocks; block++) {
    const Work w = start_block(mesh, step, block, dt, noise);
    join_all_fields(&w);
    euler_block(w, out, source, terms, 1);
  }
  restore_subnormals(mode);
}

void limit(const Mesh *mesh, Step *step, double *state) {
  unsigned mode = flush_subnormals();
  for (int64_t block = step->blocks; block--;) limit_block(start_block(mesh, step, block, 0, 0), state);
  restore_subnormals(mode);
}

INLINE void fill_ghosts(const Work *w, const Program *program, double *state) {
  for (int c = 0; c < COMPONENTS; c++) {
    double *values = state + start_of(w, c) * WIDTH;
    const double *first = program->registers[0] + start_of(w, c) * WIDTH;
    for (int64_t g = 0, slot = program->first_ghost; g < program->ghosts; g++, slot++) {
      const double *from = program->is_given[g] ? first + slot * LANES : values + program->ghost_cell[g] * LANES;
      memmove(values + slot * LANES, from, LANES * sizeof(double));
    }
  }
}

/* A whole step. A block goes through all its stages while it is in the cache. */
void run(const Mesh *mesh, Step *step, const Program *program, double dt) {
  unsigned mode = flush_subnormals();
  const double **states = program->term_states;
  for (int64_t block = 0; block < step->blocks; block++) {
    const Instruction *joined_for = 0;
    for (int64_t n = 0, term = 0; n < program->length; n++) {
      const Instruction *next = program->instruction + n;
      const Work w = start_block(mesh, step, block, next->drift * dt, next->noise);
      double *out = program->registers[next->target], *source = program->registers[next->source];
      const Terms terms = {next->terms, program->term_weight + term, states};
      for (int k = 0; k < next->terms; k++) states[k] = program->registers[program->term_register[term++]];
      if (next->is_euler) {
        if (!joined_for || joined_for->drift != next->drift || joined_for->noise != next->noise) join_all_fields(&w);
        joined_for = next;
        fill_ghosts(&w, program, source);
        euler_block(w, out, source, &terms, next->influence);
      } else {
        for (int64_t i = start_of(&w, 0); i < start_of(&w, COMPONENTS); i++) set_pack(out, i, combined(pack(source, i), terms, i));
      }
      if (next->completes) limit_block(w, out);
    }
  }
  restore_subnormals(mode);
}
