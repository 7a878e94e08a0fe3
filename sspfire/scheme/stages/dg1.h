/* One Euler-Maruyama stage for DG1.

   A cell holds its mean and, for each corner k, the offset from it. Inside a cell the flux is the lowest-order
   Raviart-Thomas field with the faces' fluxes, so the volume term needs no geometry. */
#include "update.h"
#include "corners.h"

/* A linear flux has one speed on each face, so in a solid its integrals are taken in closed form. */
#define HAS_CLOSED_FORM (IS_UPWIND && DIMENSION == 3)

/* The volume term of a linear flux in a triangle or a tetrahedron. */
INLINE void in_simplex(int corners, const Face *face, const vec *offset, vec *residual) {
  vec spreading = speed(face), total = offset[0];
  EACH(f, corners - 1) spreading += speed(face + f + 1), total += offset[f + 1];
  spreading *= 1.0 / ((corners - 1) * corners * (corners + 1));
  EACH(k, corners) {
    const Face *opposite = face + (k < 3 ? (k + 1) % 3 : k);
    residual[k] = mul_add(total * (-1.0 / ((corners - 1) * corners)), speed(opposite), spreading * (offset[k] + total));
  }
}

/* The volume term: the integral of the flux, less that of the mean, against each basis function's gradient.
   In closed form, it leaves the part between two opposite faces to add_face_integral(). */
INLINE void volume_term(const Face face[FACES], const vec *mean, Corners offset, Corners residual) {
#if IS_UPWIND && IS_SIMPLEX && DIMENSION > 1
  EACH(v, VARIABLES) in_simplex(CORNERS, face, offset[v], residual[v]);
#elif HAS_CLOSED_FORM && HAS_MIXED_FACES /* a prism's two triangles, joined by an interval's mass matrix */
  EACH(v, VARIABLES) {
    vec ends[2][3];
    EACH(end, 2) in_simplex(3, face, offset[v] + 3 * end, ends[end]);
    EACH(end, 2) EACH(k, 3) residual[v][3 * end + k] = mul_add(all(1.0 / 3), ends[end][k], ends[1 - end][k] * (1.0 / 6));
  }
#elif HAS_CLOSED_FORM
  EACH(v, VARIABLES) EACH(k, CORNERS) residual[v][k] = -all(0);
#else
  EACH(v, VARIABLES) EACH(k, CORNERS) residual[v][k] = all(0);
  EACH(f, FACES) EACH(p, CORNERS) {
    vec inside[VARIABLES], carried[VARIABLES];
    EACH(v, VARIABLES) inside[v] = weighted(basis[p], offset[v], CORNERS);
    flux_change(face + f, mean, inside, carried);
    EACH(v, VARIABLES) EACH(k, CORNERS) residual[v][k] = mul_add(all(transport[p][f][k]), carried[v], residual[v][k]);
  }
#endif
}

/* The present variable's offset in the neighbour, at one corner of a face. */
INLINE vec outer_offset(const Work *w, int i, int f, int e, const double *in) {
  return at(w, in + start_of(w, OFFSET) * WIDTH, w->mesh.outer[(owned(w, i) * FACE_CORNERS + e) * FACES + f]);
}

INLINE void fetch_offsets(const Work *w, int i, const double *in) {
  FOR_LATER_CELL(w, i, later) {
    FOR_VARIABLES(w, v) EACH(f, FACES) EACH(e, FACE_CORNERS) if (face_shares[e][f])
      fetch_now(in + start_of(w, OFFSET) * WIDTH + w->mesh.outer[(owned(w, later) * FACE_CORNERS + e) * FACES + f]);
    fetch_fields(w, later);
  }
}

/* The present variable's traces on the two sides of a face, at its quadrature points, less the cell's mean. */
INLINE void traces_at(const Work *w, int i, int f, vec mean, const double *in, vec left[FACE_CORNERS], vec right[FACE_CORNERS]) {
  vec jump = at(w, scratch(w, MEANS), neighbour(w, i, f)) - mean, inner[FACE_CORNERS], outer[FACE_CORNERS];
  EACH(e, FACE_CORNERS) {
    inner[e] = get(w, i, OFFSET + face_corners[e][f], in);
    outer[e] = outer_offset(w, i, f, e, in);
  }
  EACH(g, FACE_CORNERS) {
    left[g] = weighted(face_basis[f][g], inner, FACE_CORNERS);
    right[g] = jump + weighted(face_basis[f][g], outer, FACE_CORNERS);
  }
}

/* What leaves a cell at each quadrature point of a face, less its share of the flux of the mean. */
INLINE void face_outflows(const Work *w, int i, int f, const Face *face, const vec *mean, const double *in, vec outflow_at[FACE_CORNERS][VARIABLES]) {
  vec left[FACE_CORNERS][VARIABLES], right[FACE_CORNERS][VARIABLES];
  FOR_VARIABLES(w, v) {
    vec inner[FACE_CORNERS], outer[FACE_CORNERS];
    traces_at(w, i, f, mean[v], in, inner, outer);
    EACH(g, FACE_CORNERS) left[g][v] = inner[g], right[g][v] = outer[g], outflow_at[g][v] = all(0);
  }
  EACH(g, FACE_CORNERS) add_numerical_flux(outflow_at[g], face, mean, left[g], right[g]);
  EACH(g, FACE_CORNERS) EACH(v, VARIABLES) outflow_at[g][v] /= FACE_CORNERS;
}

/* Add what leaves through a face to the cell's outflow, and take it from the residual. */
INLINE void add_face_integral(const Work *w, int i, int f, const Face face[FACES], const double *in, Corners offset, Cell *cell, Corners residual) {
#if HAS_CLOSED_FORM
  const vec own = speed(face + f), facing = speed(face + facing_face[f]);
  const vec near = mul_add(own, all(-1.0 / 3), facing * (1.0 / 6)), far = mul_add(own, all(-1.0 / 6), facing * (1.0 / 3));
  FOR_VARIABLES(w, v) {
    const vec jump = at(w, scratch(w, MEANS), neighbour(w, i, f)) - cell->mean[v];
    EACH(e, FACE_CORNERS) if (face_shares[e][f]) {
      const vec inner = offset[v][face_corners[e][f]];
      vec flux = own * if_minus(own, jump + outer_offset(w, i, f, e, in), inner);
      cell->outflow[v] = mul_add(all(face_shares[e][f]), flux, cell->outflow[v]);
      if (facing_face[f] != f) flux = mul_add(near, inner, mul_add(far, offset[v][facing_corners[e][f]], flux));
      EACH(j, FACE_CORNERS) if (face_shares[j][f])
        residual[v][face_corners[j][f]] = mul_add(all(-face_mass[f][e][j]), flux, residual[v][face_corners[j][f]]);
    }
  }
#else
  vec outflow_at[FACE_CORNERS][VARIABLES];
  face_outflows(w, i, f, face + f, cell->mean, in, outflow_at);
  EACH(v, VARIABLES) EACH(g, FACE_CORNERS) {
    cell->outflow[v] += outflow_at[g][v];
    EACH(e, FACE_CORNERS) residual[v][face_corners[e][f]] = mul_add(all(-face_basis[f][g][e]), outflow_at[g][v], residual[v][face_corners[e][f]]);
  }
#endif
}

/* Add the couplings, once transport has given each variable its outflow and its residual. */
INLINE void couple(const Work *w, int i, const Face face[FACES], const double *in, Corners offset, Cell *cell, Corners residual) {
  FOR_COUPLINGS(w, k, v) {
    vec *sum = cell->coupled + coupling_target[k], *change = residual[coupling_target[k]];
    if (carries_difference[k]) {
      *sum -= cell->outflow[v];
      EACH(j, CORNERS) change[j] -= residual[v][j];
    }
    Face of_field[FACES];
    Corners inside;
    EACH(f, FACES) of_field[f] = (Face){.c = {face_data(face + f, k)}, .parameter = w->parameter};
    volume_term(of_field, cell->mean, offset, inside);
    EACH(j, CORNERS) change[j] += inside[v][j];
    EACH(f, FACES) {
      vec left[FACE_CORNERS], right[FACE_CORNERS];
      traces_at(w, i, f, cell->mean[v], in, left, right);
      EACH(g, FACE_CORNERS) {
        const vec outflow = face_data(face + f, k) * (left[g] + right[g]) * (0.5 / FACE_CORNERS);
        *sum += outflow;
        EACH(e, FACE_CORNERS) change[face_corners[e][f]] = mul_add(all(-face_basis[f][g][e]), outflow, change[face_corners[e][f]]);
      }
    }
  }
}

/* The offsets thin out as the mean does: by the change of volume, and not by a divergence that is ignored. */
INLINE void stretch(const Work *w, int i, vec stretching, const vec offset[CORNERS], vec change[CORNERS]) {
  vec lost = all(0); /* the offsets' mean, which is rounding, and must not be stretched step after step */
  EACH(k, CORNERS) lost = mul_add(shared_pack(geometry(w, i), MASS_SHARES + k), offset[k], lost);
  EACH(k, CORNERS) change[k] = mul_add(stretching, offset[k] - lost, change[k]);
}

INLINE void update(const Work *w, double *out, const double *in, Terms terms, Budget *budget) {
  const int is_divergent = w->step->is_divergent, checks_locally = w->step->checks_locally;
  FOR_EACH(w, inner, i) {
    Cell cell;
    Corners offset, residual;
    Face face[FACES];
    vec speeds[VARIABLES] = {0};
    start_cell(w, i, &cell);
    fetch_offsets(w, i, in);
    FOR_VARIABLES(w, v) EACH(k, CORNERS) offset[v][k] = get(w, i, OFFSET + k, in);
    EACH(f, FACES) face[f] = face_at(w, i, f);
    volume_term(face, cell.mean, offset, residual);
    EACH(f, FACES) {
      vec at_mean[VARIABLES];
      add_face_integral(w, i, f, face, in, offset, &cell, residual);
      add_face(w, i, f, face + f, is_divergent, &cell, at_mean);
      EACH(v, VARIABLES) speeds[v] += H(face + f, cell.mean[v], 1);
      if (is_divergent) EACH(v, VARIABLES) EACH(k, CORNERS) residual[v][k] = mul_add(all(-1.0 / CORNERS), at_mean[v], residual[v][k]);
    }
    couple(w, i, face, in, offset, &cell, residual);
    Sourced found;
    if (HAS_SOURCES) find_sources(w, i, cell.mean, offset, in, &found);
    FOR_VARIABLES(w, v) {
      vec mean = moved_mean(w, i, &cell, is_divergent, checks_locally, budget), inverse = per_volume(w, i), moved[CORNERS];
      EACH(k, CORNERS) moved[k] = offset[v][k];
      relax(w, i, offset[v], moved);
      if (IGNORES_DIVERGENCE || CHANGES_VOLUME) stretch(w, i, (IGNORES_DIVERGENCE ? speeds[v] : -volume_gain(w, i)) * inverse, offset[v], moved);
      const vec sourced = HAS_SOURCES ? add_source(w, i, &found, residual[v], moved) : all(0);
      if (HAS_INDUCED && is_induced[number(w)]) EACH(k, CORNERS) moved[k] += induced(w, i, OFFSET + k);
      put_average(w, i, MEAN, out, driven_mean(w, i, &cell, sourced_mean(w, i, &cell, mean, sourced, budget), budget), terms);
      EACH(k, CORNERS) {
        vec change = all(0);
        EACH(j, CORNERS) change = mul_add(shared_pack(geometry(w, i), SLOPE_RESPONSE + k * CORNERS + j), residual[v][j], change);
        put_average(w, i, OFFSET + k, out, mul_add(change, inverse, moved[k]), terms);
      }
    }
  }
}

/* For one variable, once its MEANS is filled. */
INLINE void prepare(const Work *w) { prepare_diffusion(w); }

INLINE Budget advance(const Work *w, double *out, const double *in, const Terms *terms) {
  Budget budget = {0};
  if (terms->count) update(w, out, in, *terms, &budget);
  else update(w, out, in, (Terms){0}, &budget); /* as usual */
  FOR_COUNTED_FACES(w, i, f, w->step->is_open) {
    const Face face = face_at(w, i, f);
    vec mean[VARIABLES], outflow_at[FACE_CORNERS][VARIABLES], leaving[VARIABLES];
    FOR_VARIABLES(w, v) mean[v] = pack(scratch(w, MEANS), i);
    face_flux(&face, mean, leaving);
    face_outflows(w, i, f, &face, mean, in, outflow_at);
    EACH(v, VARIABLES) EACH(g, FACE_CORNERS) leaving[v] += outflow_at[g][v];
    EACH(v, VARIABLES) count_entering(&budget, v, -if_positive(is_boundary(w, i, f), leaving[v], all(0)));
    if (is_watched(w, i)) FOR_VARIABLES(w, v) count_outflow(w, i, f, v, leaving[v] - diffused_through(w, i, f));
  }
  return budget;
}
