/* Reactions. reactions.py is the NumPy twin, and equation.h has their formulas. */
#pragma once
#include "cells.h"

/* What those formulas read at one node of a cell. Tracers are read within their intervals. */
typedef struct {
  vec q[ALL_VARIABLES], coefficient[REACTION_TERMS + 1];
} Reagents;

INLINE void read_reagents(const Work *w, int i, int node, const vec *u, Reagents *read) {
  EVERY(v, ALL_VARIABLES) read->q[v] = clamp(u[v], w->bounds[v].floor, w->bounds[v].ceiling);
  EVERY(k, REACTION_TERMS)
    read->coefficient[k] = shared_pack(w->mesh.reaction, (owned(w, i) * REACTION_TERMS + k) * NODES + node) * w->reaction_weight[k];
}

/* Their share of a stage's limit, as far as the present means show it. */
INLINE vec reaction_share(const Work *w, int i, const vec *mean) {
  vec worst = all(0);
  EACH(node, NODES * (REACTION_TERMS > 0)) {
    Reagents read;
    vec change[ALL_VARIABLES], stiffness;
    read_reagents(w, i, node, mean, &read);
    reaction_changes(read.q, read.coefficient, w->parameter, change);
    reaction_stiffness(read.q, read.coefficient, w->parameter, &stiffness);
    worst = most(stiffness, worst);
    EVERY(v, ALL_VARIABLES) if (reacts[v]) {
      const vec room = if_minus(change[v], read.q[v] - w->bounds[v].floor, w->bounds[v].ceiling - read.q[v]);
      const vec scale = most(magnitude(read.q[v]), of_members(w->step->scale, v * w->step->blocks + w->block));
      worst = most(magnitude(change[v]) / (room + (STAGE_ROUNDING * scale + 0x1p-1000)), worst);
    }
  }
  return unless_padding(w, i, worst);
}
