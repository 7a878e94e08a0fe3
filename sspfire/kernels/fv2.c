/* One Euler-Maruyama stage for DG0 with a limited linear reconstruction. */
#include "stage.h"

#include "riemann.h"

/* IS_GRID means equal parallelograms without walls, where only two offsets are kept. HAS_RANGES means that the limiter
   has left LOWS and HIGHS. */
INLINE void update(const Work *w, double *out, const double *source, Terms terms, int is_divergent,
                   int checks_locally) {
  for (int i = 0; i < w->tile.inner; i++) {
    const int64_t cell = w->tile.first_pack + i;
    __builtin_prefetch(source + (origin(w, MEAN) + w->tile.inner + i) * WIDTH, 0, 2); /* the next tile */
    const double *shape = geometry(w, i);
    vec mean = pack(scratch(w, MEANS), i), outflow = all(0), spread = all(0), low = mean, high = mean;
    EACH(f, FACES) {
      Flux flux = {.parameter = w->step->parameter};
      const link next = neighbours(w, i)[f];
      vec other = at(w, scratch(w, MEANS), next), sign, inner, outer;
      if (IS_GRID) {
        sign = all(f < 2 ? -1 : 1);
        inner = -sign * pack(scratch(w, OFFSETS + f % 2), i);
        outer = sign * at(w, scratch(w, OFFSETS + f % 2), next);
      } else {
        sign = shared_pack(shape, SIGN + f);
        inner = pack(scratch(w, OFFSETS + f), i);
        outer = at(w, scratch(w, OFFSETS), w->mesh.outer[cell * FACES + f]);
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
    if (HAS_RANGES) low = pack(scratch(w, LOWS), i), high = pack(scratch(w, HIGHS), i);
    vec inverse_area = shared_pack(w->mesh.inverse_area, cell), updated = mul_add(-outflow, inverse_area, mean);
    vec kept = is_divergent ? mul_add(spread, inverse_area, updated) : updated; /* what the principle bounds */
    if (checks_locally) check_locally(w, i, kept, low, high);
    set_pack(out, origin(w, MEAN) + i, combined(updated, terms, origin(w, MEAN) + i));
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
      reconstruct(&w);
      if (step->checks_locally && !step->is_divergent && !terms->count) /* the usual case */
        update(&w, out, source, (Terms){0}, 0, 1);
      else update(&w, out, source, *terms, step->is_divergent, step->checks_locally);
    }
  }
  restore_subnormals(mode);
}
