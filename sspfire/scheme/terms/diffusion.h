/* Diffusion. diffusion.py is the NumPy twin, and makes the rows of numbers. */
#include "cells.h"
#if !DIFFUSION
#define prepare_diffusion(w) (void)0
#define diffused(w, i, low, high, budget) all(0)
#define relax(w, i, offset, change) (void)0
#define diffused_through(w, i, f) all(0)
#else

INLINE int diffuses(const Work *w) { return diffusion_start[number(w)] >= 0; }

INLINE vec diffusion_entry(const Work *w, int i, int k) {
  return shared_pack(w->mesh.diffusion, in_rings(w, i) * DIFFUSION + diffusion_start[number(w)] + k);
}

/* `fixed` on a face with a fixed value, and otherwise `usual`. */
INLINE vec if_fixed(const Work *w, int i, int f, vec fixed, vec usual) {
#ifdef IS_FIXED
  return if_positive(diffusion_entry(w, i, IS_FIXED + f), fixed, usual);
#else
  return usual;
#endif
}

/* What lies beyond a face. Beyond one that does not conduct, the value has no weight. */
INLINE vec beyond(const Work *w, int i, int f) {
  vec other = at(w, scratch(w, MEANS), neighbour(w, i, f));
#ifdef IS_FIXED
  other = if_fixed(w, i, f, diffusion_entry(w, i, FIXED_VALUE + f), other);
#endif
  return other;
}

INLINE vec from_differences(const Work *w, int i, int weights, const vec *jump, int count) {
  vec sum = diffusion_entry(w, i, weights) * jump[0];
  EACH(g, count - 1) sum = mul_add(diffusion_entry(w, i, weights + g + 1), jump[g + 1], sum);
  return sum;
}

/* Each cell's half of the corrections at its faces, and its room below and above. */
INLINE void prepare_diffusion(const Work *w) {
#ifdef TO_HALVES
  if (!diffuses(w)) return;
  find_vertex_ranges(w);
  FOR_EACH(w, sloped, i) {
    const double *soon = w->mesh.diffusion + (in_rings(w, i) + 24) * DIFFUSION + diffusion_start[number(w)];
    EACH(line, PACK == 1 ? (DIFFUSION_OF_ONE + 7) / 8 : 0) fetch(soon + 8 * line);
    vec mean = pack(scratch(w, MEANS), i), low = mean, high = mean, jump[FACES], corner_low, corner_high;
    EACH(corner, CORNERS) {
      corner_range(w, i, corner, &corner_low, &corner_high);
      low = least(low, corner_low), high = most(high, corner_high);
    }
    EACH(f, FACES) {
      vec other = beyond(w, i, f);
      jump[f] = other - mean;
      low = if_fixed(w, i, f, least(low, other), low), high = if_fixed(w, i, f, most(high, other), high);
    }
    EACH(f, FACES) set_pack(scratch(w, HALVES + f), i, from_differences(w, i, TO_HALVES + f * FACES, jump, FACES));
    set_pack(scratch(w, DOWNS), i, mean - low);
    set_pack(scratch(w, UPS), i, high - mean);
  }
#endif
}

/* What enters a cell through a face in unit time, at unit depth: the two-point flux, and its clipped correction. */
INLINE vec diffusive_flux(const Work *w, int i, int f, vec mean, vec other) {
  vec flux = diffusion_entry(w, i, CONDUCTANCE + f) * (other - mean);
#ifdef TO_HALVES
  const link next = neighbour(w, i, f);
  vec down = pack(scratch(w, DOWNS), i), up = pack(scratch(w, UPS), i), clip = diffusion_entry(w, i, CLIP + f);
  vec correction = pack(scratch(w, HALVES + f), i) - if_fixed(w, i, f, all(0), at(w, scratch(w, HALVES), across(w, i, f)));
  down = if_fixed(w, i, f, down, least(down, at(w, scratch(w, UPS), next)));
  up = if_fixed(w, i, f, up, least(up, at(w, scratch(w, DOWNS), next)));
  flux += clamp(correction, -clip * down, clip * up);
#endif
  return flux;
}

/* The most that this flux can be, for each unit of room that the cell has. */
INLINE vec diffusive_load(const Work *w, int i, int f) {
#ifdef TO_HALVES
  return diffusion_entry(w, i, CONDUCTANCE + f) + diffusion_entry(w, i, CLIP + f);
#else
  return diffusion_entry(w, i, CONDUCTANCE + f);
#endif
}

/* What diffuses into a cell in this stage. [low, high] is widened to what that cannot pass. */
INLINE vec diffused(const Work *w, int i, vec *low, vec *high, Budget *budget) {
  if (!diffuses(w)) return all(0);
  vec mean = pack(scratch(w, MEANS), i), sum = all(0);
#ifdef TO_HALVES
  *low = least(*low, mean - pack(scratch(w, DOWNS), i)), *high = most(*high, mean + pack(scratch(w, UPS), i));
#endif
  EACH(f, FACES) {
    vec other = beyond(w, i, f), flux = diffusive_flux(w, i, f, mean, other);
#ifdef DEPTH
    flux *= diffusion_entry(w, i, DEPTH + f);
#endif
#ifdef IS_FIXED
    *low = least(*low, other), *high = most(*high, other);
    count_entering(budget, variable(w), unless_padding(w, i, if_fixed(w, i, f, w->diffusivity[number(w)] * flux, all(0))));
#endif
    sum += flux;
  }
  return w->diffusivity[number(w)] * sum;
}

/* What diffuses into a cell through one face in this stage. */
INLINE vec diffused_through(const Work *w, int i, int f) {
  if (!diffuses(w)) return all(0);
  vec flux = w->diffusivity[number(w)] * diffusive_flux(w, i, f, pack(scratch(w, MEANS), i), beyond(w, i, f));
#ifdef DEPTH
  flux *= diffusion_entry(w, i, DEPTH + f);
#endif
  return flux;
}

#ifdef TO_SLOPES
/* What DG1's offsets gain as they relax to the slope of the means. */
INLINE void relax(const Work *w, int i, const vec offset[CORNERS], vec change[CORNERS]) {
  if (!diffuses(w)) return;
  vec jump[FACES], lacking[CORNERS], rate = in_substep(w, i, w->diffusivity[number(w)] * diffusion_entry(w, i, RELAXATION));
  EACH(f, FACES) jump[f] = beyond(w, i, f) - pack(scratch(w, MEANS), i);
  EACH(v, CORNERS) lacking[v] = from_differences(w, i, TO_SLOPES + v * FACES, jump, FACES) - offset[v];
  EACH(v, CORNERS) {
    vec relaxing = lacking[v];
#ifdef SPARED
    relaxing -= from_differences(w, i, SPARED + v * CORNERS, lacking, CORNERS);
#endif
    change[v] = mul_add(rate, relaxing, change[v]);
  }
}
#endif

#endif
