/* One Euler-Maruyama stage for DG0 with a limited linear reconstruction. */
#include "stage.h"

#include "limiters.h"
#include "riemann.h"

enum { MEAN, OFFSET, LOW = OFFSET + FACES, HIGH }; /* scratch arrays; an offset is trace - mean at one face */

#define HAS_RANGES (LIMITER == NEIGHBOURHOOD || LIMITER == FACE)

/* IS_GRID is the neighbourhood limiter on equal parallelograms without walls. There the geometry is known, and opposite
   faces have opposite offsets, so only two are kept. The result is the same to the bit. */

/* LOW and HIGH: the range of a cell's mean and its face neighbours'. On a grid, the unlimited offsets too. */
INLINE void find_ranges(const Work *w) {
  for (int i = 0; i < w->tile.ranged; i++) {
    vec mean = pack(scratch(w, MEAN), i), low = mean, high = mean, other[FACES];
    EACH(f, FACES) {
      other[f] = at(w, scratch(w, MEAN), neighbours(w, i)[f]);
      low = least(low, other[f]);
      high = most(high, other[f]);
    }
    EACH(f, 2 * IS_GRID) set_pack(scratch(w, OFFSET + f), i, ((other[f] - mean) - (other[f + 2] - mean)) / 4);
    set_pack(scratch(w, LOW), i, low);
    set_pack(scratch(w, HIGH), i, high);
  }
}

/* The least-squares plane at one point, less the mean. `weights` says where that point's row starts. */
INLINE vec plane(const double *shape, int weights, const vec ahead[FACES]) {
  vec sum = shared_pack(shape, weights) * ahead[0];
  EACH(g, FACES - 1) sum = mul_add(shared_pack(shape, weights + g + 1), ahead[g + 1], sum);
  return sum;
}

INLINE void reconstruct(const Work *w) {
  for (int i = 0; i < w->tile.sloped; i++) {
    const double *shape = geometry(w, i);
    const link *next = neighbours(w, i);
    vec mean = pack(scratch(w, MEAN), i), other[FACES], ahead[FACES], offset[FACES], factor = all(1), low, high;
    const vec near_low = pack(scratch(w, HAS_RANGES ? LOW : MEAN), i);
    const vec near_high = pack(scratch(w, HAS_RANGES ? HIGH : MEAN), i);
    EACH(f, FACES) {
      other[f] = at(w, scratch(w, MEAN), next[f]);
      ahead[f] = other[f] - mean;
    }
    EACH(f, FACES) {
      if (LIMITER == KOREN || LIMITER == DIFFERENTIABLE) {
        offset[f] = line_offset(-ahead[(f + 2) % FACES], ahead[f]);
        continue;
      }
      offset[f] = plane(shape, TO_FACES + f * FACES, ahead);
      if (LIMITER == NEIGHBOURHOOD) {
        low = least(near_low, at(w, scratch(w, LOW), next[f]));
        high = most(near_high, at(w, scratch(w, HIGH), next[f]));
        factor = keep_within(factor, mean, offset[f], low, high);
      } else if (LIMITER == FACE) {
        vec is_boundary = shared_pack(shape, IS_BOUNDARY + f);
        low = if_positive(is_boundary, near_low, least(mean, other[f]));
        high = if_positive(is_boundary, near_high, most(mean, other[f]));
        factor = keep_within(factor, mean, offset[f], low, high);
      } else if (LIMITER == VERTEX) {
        corner_range(w, i, f, &low, &high);
        factor = keep_within(factor, mean, plane(shape, TO_CORNERS + f * FACES, ahead), low, high);
      }
    }
    EACH(f, FACES) set_pack(scratch(w, OFFSET + f), i, factor * offset[f]);
  }
}

INLINE void limit_on_grid(const Work *w) {
  for (int i = 0; i < w->tile.sloped; i++) {
    const link *next = neighbours(w, i);
    vec mean = pack(scratch(w, MEAN), i), near_low = pack(scratch(w, LOW), i), near_high = pack(scratch(w, HIGH), i);
    vec offset[2], factor = all(1);
    EACH(f, 2) {
      const link front = next[f], back = next[f + 2];
      offset[f] = pack(scratch(w, OFFSET + f), i);
      vec high = most(near_high, if_minus(offset[f], at(w, scratch(w, HIGH), back), at(w, scratch(w, HIGH), front)));
      vec low = least(near_low, if_minus(offset[f], at(w, scratch(w, LOW), front), at(w, scratch(w, LOW), back)));
      factor = least(least(high - mean, mean - low) / magnitude(offset[f]), factor);
    }
    EACH(f, 2) set_pack(scratch(w, OFFSET + f), i, factor * offset[f]);
  }
}

/* The maximum principle may reach beyond the face neighbours, whose range is given. */
INLINE void check_further(const Work *w, int i, vec updated, vec low, vec high) {
  EACH(f, FACES) {
    vec further_low = low, further_high = high;
    if (LIMITER == VERTEX) corner_range(w, i, f, &further_low, &further_high);
    if (LIMITER == NEIGHBOURHOOD) {
      further_low = at(w, scratch(w, LOW), neighbours(w, i)[f]);
      further_high = at(w, scratch(w, HIGH), neighbours(w, i)[f]);
    }
    low = least(low, further_low);
    high = most(high, further_high);
  }
  vec excess = excess_over(updated, low, high);
  if (any_less(w->tolerance, excess)) record_excess(w->step, w->block, w->tile.first_pack + i, excess);
}

INLINE void update(const Work *w, double *out, const double *source, Terms terms, int is_divergent,
                   int checks_locally) {
  for (int i = 0; i < w->tile.inner; i++) {
    const int64_t cell = w->tile.first_pack + i;
    __builtin_prefetch(source + (origin(w, 0) + w->tile.inner + i) * WIDTH, 0, 2); /* the next tile */
    const double *shape = geometry(w, i);
    vec mean = pack(scratch(w, MEAN), i), outflow = all(0), spread = all(0), low = mean, high = mean;
    EACH(f, FACES) {
      Flux flux = {.parameter = w->step->parameter};
      const link next = neighbours(w, i)[f];
      vec other = at(w, scratch(w, MEAN), next), sign, inner, outer;
      if (IS_GRID) {
        sign = all(f < 2 ? -1 : 1);
        inner = -sign * pack(scratch(w, OFFSET + f % 2), i);
        outer = sign * at(w, scratch(w, OFFSET + f % 2), next);
      } else {
        sign = shared_pack(shape, SIGN + f);
        inner = pack(scratch(w, OFFSET + f), i);
        outer = at(w, scratch(w, OFFSET), w->mesh.outer[cell * FACES + f]);
      }
      outward_flux(w, w->mesh.face[cell * FACES + f], sign, flux.c);
      outflow = add_numerical_flux(outflow, &flux, mean, inner, (other - mean) + outer);
      if (is_divergent) {
        vec at_mean = H(&flux, mean, 0);
        outflow += at_mean;
        spread += at_mean;
      }
      low = least(low, other);
      high = most(high, other);
    }
    if (HAS_RANGES) low = pack(scratch(w, LOW), i), high = pack(scratch(w, HIGH), i);
    vec inverse_area = shared_pack(w->mesh.inverse_area, cell), updated = mul_add(-outflow, inverse_area, mean);
    vec kept = is_divergent ? mul_add(spread, inverse_area, updated) : updated; /* what the principle bounds */
    if (checks_locally && RARELY(any_less(w->tolerance, excess_over(kept, low, high))))
      check_further(w, i, kept, low, high);
    set_pack(out, origin(w, 0) + i, combined(updated, terms, origin(w, 0) + i));
  }
}

void euler(const Mesh *mesh, Step *step, double *out, const double *source, const Terms *terms, double dt,
           double noise) {
  unsigned mode = flush_subnormals();
  for (int64_t block = 0; block < step->blocks; block++) {
    Work w = start_block(mesh, step, block, dt, noise);
    for (int64_t t = 0; t < mesh->tiles; t++) {
      w.tile = mesh->tile[t];
      copy_means(&w, source);
      if (HAS_RANGES) find_ranges(&w);
      if (LIMITER == VERTEX) find_vertex_ranges(&w);
      if (IS_GRID) limit_on_grid(&w);
      else reconstruct(&w);
      if (step->checks_locally && !step->is_divergent && !terms->count) /* the usual case */
        update(&w, out, source, (Terms){0}, 0, 1);
      else update(&w, out, source, *terms, step->is_divergent, step->checks_locally);
    }
  }
  restore_subnormals(mode);
}
