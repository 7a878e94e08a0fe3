/* Read the data of a balance system, which are linear in time through a step. kernels/calls.py packs them. */
#pragma once
#include "cells.h"

INLINE int is_given(const Work *w, int k) { return w->step->datum[k].start != 0; }

INLINE vec at_one_end(const Datum *datum, const double *values, int64_t block, link place, const int32_t *scattered) {
  if (!datum->block_size) return datum->is_field ? follow_shared(values, place, scattered) : all(*values);
  return datum->is_field ? follow(values + block * datum->block_size, place, scattered) : of_members(values, block);
}

/* Gathers would take long to compile if each were inlined. `shift` picks a row of a datum that has several. */
#if PACK > 1
static __attribute__((noinline, unused))
#else
INLINE
#endif
vec interpolated(const Datum *datum, int64_t shift, vec elapsed, int64_t block, link place, const int32_t *scattered) {
  const vec start = at_one_end(datum, datum->start + shift, block, place, scattered);
  return datum->change ? mul_add(elapsed, at_one_end(datum, datum->change + shift, block, place, scattered), start) : start;
}

/* Datum k at the time of the stage, or its default. Each of its rows has a place for every slot. */
INLINE vec datum_in_row(const Work *w, int k, int row, link place) {
  if (!is_given(w, k)) return all(datum_default[k]);
  const Datum *datum = w->step->datum + k;
  const int64_t shift = row * w->mesh.slot_packs * (datum->block_size ? WIDTH : PACK);
  return interpolated(datum, shift, w->elapsed, w->block, place, w->mesh.scattered);
}

INLINE vec datum(const Work *w, int k, link place) { return datum_in_row(w, k, 0, place); }
