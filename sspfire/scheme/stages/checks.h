/* Each new mean is checked against the admissible set of its variable. */
#pragma once
#include "cells.h"
#include "limiter.h"

INLINE vec excess_over(vec x, vec low, vec high) { return most(low - x, x - high); }

/* `row` counts the blocks of all variables. */
static __attribute__((noinline, cold)) void record_excess(Step *step, int64_t row, int64_t i, vec excess) {
  for (int lane = 0; lane < WIDTH; lane++) {
    int64_t member = row * LANES + lane % LANES;
    if (excess[lane] > step->tolerance[member] && excess[lane] > step->excess[member]) {
      step->breaches++;
      step->excess[member] = excess[lane];
      step->excess_slot[member] = i * PACK + lane / LANES;
    }
  }
}

/* The local maximum principle. [low, high] is the range of the face neighbours. */
INLINE void check_locally(const Work *w, int i, vec updated, vec low, vec high) {
  if (!RARELY(any_less(bounds(w)->tolerance, excess_over(updated, low, high)))) return;
  widen(w, i, &low, &high);
  vec excess = excess_over(updated, low, high);
  /* A source may have raised the values far above those that the tolerance was made for. */
  excess = if_less(STAGE_ROUNDING * most(magnitude(low), magnitude(high)), excess, excess, all(0));
  if (BY_ROWS) excess = unless_padding(w, i, excess);
  if (any_less(bounds(w)->tolerance, excess)) record_excess(w->step, number(w) * w->step->blocks + w->block, owned(w, i), excess);
}

/* How much of the way to the interval's end a change goes. */
INLINE vec share_of_room(const Work *w, vec mean, vec change, vec rounding) {
  return magnitude(change) / (most(if_minus(change, mean - bounds(w)->floor, bounds(w)->ceiling - mean), all(0)) + rounding);
}

/* Slopes that come from samples prove nothing. But if the terms' exact shares add up to at most 1, the new mean is an
   average of values in the interval. */
INLINE void check_room(const Work *w, int i, vec mean, vec moved, vec sourced, vec low, vec high) {
  if (IS_QUADRATIC && SOURCE_IS_QUADRATIC && !(REACTION_TERMS && reacts[number(w)])) return;
  const vec loss = least(moved, all(0)) + least(sourced, all(0)), gain = most(moved, all(0)) + most(sourced, all(0));
  if (!RARELY(any_less(least(mul_add(loss, all(2), mean) - bounds(w)->floor, bounds(w)->ceiling - mul_add(gain, all(2), mean)), all(0)))) return;
  const vec scale = of_members(w->step->scale, number(w) * w->step->blocks + w->block);
  const vec rounding = STAGE_ROUNDING * most(most(magnitude(low), magnitude(high)), scale) + 0x1p-1000;
  const vec share = unless_padding(w, i, share_of_room(w, mean, moved, rounding) + share_of_room(w, mean, sourced, rounding));
  for (int lane = 0; RARELY(any_less(all(1), share)) && lane < WIDTH; lane++) {
    double *worst = w->step->unproved + (number(w) * w->step->blocks + w->block) * LANES + lane % LANES;
    if (share[lane] > 1) *worst = fmax(fabs(moved[lane]) + fabs(sourced[lane]), *worst);
  }
}
