/* Numerical fluxes of H(q) = sum of c[j] phi_j(q).

   Traces are given as offsets from the cell's mean q, and the result is the numerical flux less H(q). Rounding is
   then relative to local differences: a constant stays constant to the bit, and a plateau cannot creep. */

typedef struct {
  vec c[SHAPES];
  const vec *parameter;
} Flux;

INLINE Flux flux_at(const Work *w, int i, int f) {
  Flux flux = {.parameter = w->parameter};
  outward_flux(w, i, f, flux.c);
  return flux;
}

INLINE vec H(const Flux *flux, vec u, int derivative) {
  vec sum = all(0);
  EACH(j, SHAPES) {
    vec with_term = mul_add(flux->c[j], phi(j, derivative, u, flux->parameter), sum);
    sum = IS_POLYNOMIAL ? with_term : choose(flux->c[j] == 0, sum, with_term); /* an absent term may be undefined */
  }
  return sum;
}

/* Of a linear flux. */
INLINE vec speed(const Flux *flux) { return IS_PLAIN ? flux->c[0] : H(flux, all(0), 1); }

/* H(q + offset) - H(q) */
INLINE vec rise(const Flux *flux, vec q, vec offset) {
  if (IS_LINEAR) return speed(flux) * offset;
  if (IS_QUADRATIC) return offset * mul_add(H(flux, q, 2) / 2, offset, H(flux, q, 1));
  return H(flux, q + offset, 0) - H(flux, q, 0);
}

/* What the solver maximises between the traces, and its slope: sign * rise for Godunov, and |H'| for LLF. */
INLINE vec objective(const Flux *flux, vec q, vec offset, vec sign, vec *slope) {
  vec here = H(flux, q + offset, 1);
  if (IS_GODUNOV) {
    *slope = sign * here;
    return sign * rise(flux, q, offset);
  }
  vec bend = H(flux, q + offset, 2);
  *slope = if_less(here, all(0), -bend, bend);
  return magnitude(here);
}

/* For a flux of any shape: sample the objective, and bisect wherever it turns down. */
static __attribute__((noinline, unused)) vec search(const Flux *flux, vec q, vec low, vec high, vec sign) {
  vec slope, last_slope, last = low, best = objective(flux, q, low, sign, &last_slope);
  if (!any_less(low, high)) return best;
  for (int sample = 1; sample <= SAMPLES; sample++) {
    vec point = sample == SAMPLES ? high : low + (high - low) * ((double)sample / SAMPLES);
    best = most(objective(flux, q, point, sign, &slope), best);
    vec peak = choose((last_slope >= 0) & (slope < 0), all(1), all(0));
    if (any_less(all(0), peak)) {
      vec before = last, after = point, middle_slope;
      for (int halving = 0; halving < BISECTIONS; halving++) {
        vec middle = (before + after) / 2, value = objective(flux, q, middle, sign, &middle_slope);
        best = if_positive(peak, most(value, best), best);
        before = if_positive(middle_slope, middle, before);
        after = if_positive(middle_slope, after, middle);
      }
    }
    last = point;
    last_slope = slope;
  }
  return best;
}

INLINE vec add_numerical_flux(vec sum, const Flux *flux, vec q, vec inner, vec outer) {
  if (IS_LINEAR) return mul_add(speed(flux), if_minus(speed(flux), outer, inner), sum);

  vec low = least(inner, outer), high = most(inner, outer), slope, best;
  vec sign = if_less(outer, inner, all(1), all(-1));
  if (!IS_QUADRATIC) {
    best = search(flux, q, low, high, sign);
  } else {
    best = most(objective(flux, q, inner, sign, &slope), objective(flux, q, outer, sign, &slope));
    if (IS_GODUNOV) best = most(best, objective(flux, q, clamp(-H(flux, q, 1) / H(flux, q, 2), low, high), sign, &slope));
  }
  if (IS_GODUNOV) return sum + sign * best;
  return sum + (rise(flux, q, inner) + rise(flux, q, outer) - best * (outer - inner)) / 2;
}
