/* What crosses a face of shallow water, and what a boundary face meets. stage.py is the twin. */
#pragma once
#include "water_work.h"

/* Velocities are along the face's normal, and to the left of that. */
typedef struct {
  vec depth, normal, along;
} Side;

/* `inner` and `outer` are the normal momentum that leaves one cell and enters the other, less their own pressures. */
typedef struct {
  vec water, inner, outer, reach;
} Crossing;

/* x^(-1/3) to rounding, for a positive x: a third of the exponent's bits, and two steps of fourth order. */
INLINE vec inverse_cube_root(vec x) {
  typedef uint64_t word __attribute__((vector_size(8 * WIDTH)));
  word third = (word)x >> 2;
  third += third >> 2, third += third >> 4, third += third >> 8, third += third >> 16;
  vec r = (vec)(0x553ef0ff289dd796 - third);
  EACH(step, 2) {
    const vec miss = mul_add(-(x * r), r * r, all(1));
    r = mul_add(r * miss, mul_add(mul_add(all(14. / 81), miss, all(2. / 9)), miss, all(1. / 3)), r);
  }
  return r;
}

/* In areas swept during the stage. `span` is dt times the face's length. */
INLINE Crossing hll(double g, Side inner, Side outer, vec span, vec swept) {
  const vec move = mul_add(span, inner.normal, swept), outer_move = mul_add(span, outer.normal, swept);
  const vec wave = span * root(g * inner.depth), outer_wave = span * root(g * outer.depth);
  const vec ahead = positive(most(move + wave, outer_move + outer_wave));
  const vec back = positive(most(wave - move, outer_wave - outer_move));
  const vec inverse = quotient(all(1), most(ahead + back, all(NO_WATER)));
  const vec share = ahead * inverse, outer_share = back * inverse;
  const vec forth = share * (back + move), home = outer_share * (ahead - outer_move);
  const vec out = forth * inner.depth, in = home * outer.depth, both = inner.depth + outer.depth;
  const vec momentum = mul_add(out, inner.normal, -(in * outer.normal));
  const vec jump = span * (g / 2) * both * (outer.depth - inner.depth);
  const vec counts = both + magnitude(inner.normal) + magnitude(outer.normal);
  const vec reach = if_positive(counts, most(most(forth, home), 0.5 * most(ahead, back)), all(0));
  return (Crossing){out - in, mul_add(outer_share, jump, momentum), mul_add(-share, jump, momentum), reach};
}

INLINE vec if_edge(vec edge, int kind, vec a, vec b) { return choose(edge == all(kind), a, b); }

/* `outside` is a level, or a river's discharge through a unit length. `far` has the velocities of far water. */
INLINE Side behind(double g, Side inner, vec bed, vec edge, vec outside, Side far) {
  const vec under_level = positive(outside - bed), outer_wave = root(g * under_level);
  const vec drawn = most(inner.normal + 2 * (root(g * inner.depth) - outer_wave), -outer_wave);
  const vec flowing = if_edge(edge, RIVER, outside, all(0)), cube = most(flowing * flowing / g, all(NO_WATER));
  const vec r = inverse_cube_root(cube), river = most(inner.depth, cube * r * r);
  Side met = {if_positive(flowing, river, inner.depth), if_positive(flowing, -flowing / river, -inner.normal), far.along};
  met.depth = if_edge(edge, LEVEL, under_level, if_edge(edge, FAR_WATER, under_level, met.depth));
  met.normal = if_edge(edge, LEVEL, drawn, if_edge(edge, FAR_WATER, far.normal, met.normal));
  return met;
}
