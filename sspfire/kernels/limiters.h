/* The limiters' formulas. space/limiters.py is the NumPy twin. */

/* Reduce `factor` until mean + factor * offset lies in [low, high]. A zero offset changes nothing. */
INLINE vec keep_within(vec factor, vec mean, vec offset, vec low, vec high) {
  return least((if_minus(offset, low, high) - mean) / offset, factor);
}

INLINE vec koren(vec r) { return clamp(least(2 * r, (r + 2) * (1.0 / 3)), all(0), all(2)); }

INLINE vec differentiable(vec r) {
  vec cubic = r * mul_add(r, mul_add(r, all(-8), all(16.0 / 3)), all(1));
  vec middle = if_less(all(0.5), r, (r + 2) * (1.0 / 3), cubic);
  vec x = least(r, 3 - r); /* negative in both tails, so one exponential serves them */
  if (!any_less(x, all(0))) return middle;
  vec less_one = exp_less_one(clamp(x, all(-60), all(0))), squared_less_one = less_one * (less_one + 2);
  vec tanh_x = squared_less_one / (squared_less_one + 2);
  return if_less(x, all(0), if_positive(r, (5 - tanh_x) * (1.0 / 3), tanh_x * (less_one + 1)), middle);
}

/* trace - mean on a line of three cells. Where `ahead` is zero the ratio is meaningless, and the result zero. */
INLINE vec line_offset(vec behind, vec ahead) {
  vec r = clamp(behind / ahead, all(-100), all(100));
  return (LIMITER == KOREN ? koren(r) : differentiable(r)) * ahead / 2;
}
