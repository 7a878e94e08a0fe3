/* `vec` is WIDTH doubles. Every operation rounds each lane alike, so no lane depends on another or on its place. */
#pragma once
#include <math.h>
#include <stdint.h>
#include <string.h>

#define INLINE static inline __attribute__((always_inline))
#define EACH(i, n) _Pragma("GCC unroll 16") for (int i = 0; i < (n); i++)
#define EVERY(i, n) _Pragma("GCC unroll 4096") for (int i = 0; i < (n); i++) /* where i must be known to the compiler */
#define RARELY(condition) __builtin_expect(!!(condition), 0)

typedef double vec __attribute__((vector_size(8 * WIDTH)));
typedef double unaligned_vec __attribute__((vector_size(8 * WIDTH), aligned(8)));
typedef int64_t bits __attribute__((vector_size(8 * WIDTH)));

INLINE vec all(double x) { return x - (vec){0}; }
INLINE vec load(const double *from) { return *(const unaligned_vec *)from; }
INLINE void store(double *to, vec x) { *(unaligned_vec *)to = x; }
INLINE void fetch(const double *soon) { __builtin_prefetch(soon, 0, 2); }
INLINE void fetch_now(const double *next) { __builtin_prefetch(next, 0, 3); }
INLINE vec choose(bits condition, vec a, vec b) { return (vec)((condition & (bits)a) | (~condition & (bits)b)); }
INLINE vec magnitude(vec x) { return (vec)((bits)x & INT64_MAX); }

#if WIDTH == 8 && defined(__AVX512DQ__)
#define X86(name) _mm512_##name##_pd
#elif WIDTH == 4 && defined(__AVX2__) && defined(__FMA__)
#define X86(name) _mm256_##name##_pd
#endif

/* Keeps a value in its register. gcc would load it again for each use, and the kernels are short of loads. The operand
   is a copy, since a member would tie its whole structure to memory. */
#ifdef X86
#define HOLD(x) ({ vec held = (x); __asm__("" : "+v"(held)); (x) = held; })
#else
#define HOLD(x) (void)0
#endif

/* least() and most() give their second argument if either is NaN. */
#ifdef X86
#if !defined(__clang__) && __GNUC__ <= 15 /* gcc takes longer to read all of immintrin.h than to compile a stage */
#include <smmintrin.h>
#define _IMMINTRIN_H_INCLUDED
#include <avxintrin.h>
#include <fmaintrin.h>
#if WIDTH == 8
#include <avx2intrin.h>
#include <avx512fintrin.h>
#include <avx512dqintrin.h>
#endif
#else
#include <immintrin.h>
#endif
INLINE vec least(vec a, vec b) { return X86(min)(a, b); }
INLINE vec most(vec a, vec b) { return X86(max)(a, b); }
INLINE vec mul_add(vec a, vec b, vec c) { return X86(fmadd)(a, b, c); }
INLINE vec root(vec x) { return X86(sqrt)(x); }
#else
INLINE vec least(vec a, vec b) { return choose(a < b, a, b); }
INLINE vec most(vec a, vec b) { return choose(a > b, a, b); }
INLINE vec mul_add(vec a, vec b, vec c) { return a * b + c; }
INLINE vec root(vec x) {
  EACH(lane, WIDTH) x[lane] = sqrt(x[lane]);
  return x;
}
#endif

#if defined(X86) && WIDTH == 8
INLINE vec if_less(vec x, vec y, vec a, vec b) { return _mm512_mask_blend_pd(_mm512_cmp_pd_mask(x, y, _CMP_LT_OQ), b, a); }
INLINE int any_less(vec x, vec y) { return _mm512_cmp_pd_mask(x, y, _CMP_LT_OQ) != 0; }
INLINE vec if_minus(vec x, vec a, vec b) { return _mm512_mask_blend_pd(_mm512_movepi64_mask((__m512i)x), b, a); }
#elif defined(X86)
INLINE vec if_less(vec x, vec y, vec a, vec b) { return _mm256_blendv_pd(b, a, _mm256_cmp_pd(x, y, _CMP_LT_OQ)); }
INLINE int any_less(vec x, vec y) { return _mm256_movemask_pd(_mm256_cmp_pd(x, y, _CMP_LT_OQ)); }
INLINE vec if_minus(vec x, vec a, vec b) { /* gcc puts a comparison before the intrinsic */
  vec chosen;
  __asm__("vblendvpd %3, %2, %1, %0" : "=x"(chosen) : "x"(b), "xm"(a), "x"(x));
  return chosen;
}
#else
INLINE vec if_less(vec x, vec y, vec a, vec b) { return choose(x < y, a, b); }
INLINE vec if_minus(vec x, vec a, vec b) { return choose((bits)x < 0, a, b); } /* by the sign bit, so also for -0 */
INLINE int any_less(vec x, vec y) {
  bits less = x < y;
  int64_t found = 0;
  EACH(lane, WIDTH) found |= less[lane];
  return found != 0;
}
#endif

/* Whether a condition holds in every lane. */
#if defined(X86) && WIDTH == 4
INLINE int everywhere(bits condition) { return _mm256_movemask_pd((vec)condition) == 15; }
#else
INLINE int everywhere(bits condition) { return !any_less(choose(condition, all(1), all(0)), all(1)); }
#endif

/* a / b to two roundings, or NaN in place of an infinity. The divider is no wider with AVX-512, so it would set the pace. */
#if defined(X86) && WIDTH == 8
INLINE vec quotient(vec a, vec b) {
  const vec inverse = _mm512_rcp14_pd(b), error = mul_add(-b, inverse, all(1)), rough = a * inverse;
  const vec better = mul_add(rough, error, rough);
  return mul_add(better, error * error, better);
}
#else
INLINE vec quotient(vec a, vec b) { return a / b; }
#endif

INLINE vec if_positive(vec x, vec a, vec b) { return if_less(all(0), x, a, b); }
INLINE vec clamp(vec x, vec low, vec high) { return least(most(x, low), high); }

/* exp(x) - less for x in [-708, 709], as 2^k exp(rest) - less with a Taylor series for the rest. */
INLINE vec exp_less(vec x, double less) {
  const vec shift = all(0x1.8p52); /* adding this leaves the nearest integer in the low bits */
  vec shifted = mul_add(x, all(M_LOG2E), shift), k = shifted - shift;
  vec rest = mul_add(k, all(-0x1.a39ef35793c76p-33), mul_add(k, all(-0x1.62e42feep-1), x));
  vec power = (vec)(((bits)shifted + 1023) << 52);
  double coefficient = 1 / 6227020800.0; /* 1 / 13! */
  vec square = rest * rest, series[2] = {all(coefficient), all(0)}; /* odd and even terms, summed side by side */
  EACH(i, 12) series[(i + 1) % 2] = mul_add(series[(i + 1) % 2], square, all(coefficient *= 13 - i));
  return mul_add(power, mul_add(series[1], square, series[0] * rest), power - less);
}

INLINE vec exponential(vec x) { return if_less(x, all(-708), all(0), if_less(all(709), x, all(INFINITY), exp_less(x, 0))); }

/* x^(-1/3) to rounding, for a positive x. A third of the exponent's bits gives a guess, which two steps refine. */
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

/* The tails of a front decay to subnormal numbers, which x86 processors are slow at. */
#ifdef __SSE2__
#include <xmmintrin.h>
INLINE unsigned flush_subnormals(void) {
  unsigned before = _mm_getcsr();
  _mm_setcsr(before | 0x8040);
  return before;
}
INLINE void restore_subnormals(unsigned before) { _mm_setcsr(before); }
#else
INLINE unsigned flush_subnormals(void) { return 0; }
INLINE void restore_subnormals(unsigned before) { (void)before; }
#endif

/* For the printed phi(q). */
INLINE vec whole_power(vec x, int n) {
  vec product = all(1);
  EACH(i, n) product *= x;
  return product;
}

INLINE vec each(double function(double), vec x) {
  for (int lane = 0; lane < WIDTH; lane++) x[lane] = function(x[lane]);
  return x;
}

INLINE vec each2(double function(double, double), vec x, vec y) {
  for (int lane = 0; lane < WIDTH; lane++) x[lane] = function(x[lane], y[lane]);
  return x;
}
