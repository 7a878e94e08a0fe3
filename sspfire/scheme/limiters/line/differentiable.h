INLINE vec line_phi(vec r) {
  vec cubic = r * mul_add(r, mul_add(r, all(-8), all(16.0 / 3)), all(1));
  vec plain = if_less(all(0.5), r, least((r + 2) * (1.0 / 3), all(2)), if_positive(r, cubic, all(0)));
  /* x is negative in both tails, so one exponential serves them. Below -40 they have reached 0 and 2. */
  vec x = least(r, 3 - r), off_tail = x * (x + 40);
  if (!any_less(off_tail, all(0))) return plain;
  vec less_one = exp_less(clamp(x, all(-40), all(0)), 1), squared_less_one = less_one * (less_one + 2);
  vec tanh_x = squared_less_one / (squared_less_one + 2);
  return if_less(off_tail, all(0), if_positive(r, (5 - tanh_x) * (1.0 / 3), tanh_x * (less_one + 1)), plain);
}

#include "line.h"
